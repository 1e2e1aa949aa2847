import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gunzipSync, gzipSync } from "node:zlib";
import * as msgpack from "@msgpack/msgpack";
import { type } from "arktype";
import * as v from "valibot";
import { z } from "zod";
import { Dropped, Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import {
  broadcast,
  decode,
  decrypt,
  encode,
  encrypt,
  filter,
  guard,
  gunzip,
  gzip,
  json,
  map,
  maxBytes,
  retry,
  scan,
  tap,
  text,
} from "@msgpipe/msgpipe/steps";
import { bytes, message, turn } from "../../support/basics.ts";

const utf16 = (text: string) => Buffer.from(text, "utf16le");

Deno.test("json gives the same value for each way that producers write it, and forwards the bytes", () => {
  const clean = `{"a":"é😀",\n"n":9007199254740993}`;
  const forms = [
    bytes(clean),
    bytes(`\ufeff${clean}`),
    utf16(`\ufeff${clean}`),
    utf16(`\ufeff${clean}`).swap16(),
    bytes(`${clean.replace("\n", "\r\n")} \t\r\n`),
  ];
  for (const form of forms) {
    const out = new SyncPipeline(json(), tap(() => {}), json())(message(form));
    assert.deepEqual(out.value, JSON.parse(clean));
    assert.equal(out.data, form);
  }
});

Deno.test("json rejects what it cannot read, with the cause", () => {
  const cases: [Uint8Array, RegExp][] = [
    [bytes(""), /empty/],
    [bytes(" \n"), /only whitespace/],
    [bytes("{a"), /not valid JSON/],
    [Uint8Array.of(34, 0xe9, 34), /not valid UTF-8/],
    [utf16("{}"), /no byte-order mark/],
    [Uint8Array.of(0xff, 0xfe, 0x31), /not valid UTF-16/],
    [gzipSync("{}"), /gzip/],
  ];
  for (const [data, cause] of cases) {
    assert.throws(() => json()(message(data)), { name: "Rejected", code: 400, message: cause });
  }
});

Deno.test("a replacement character that was really sent is kept", () => {
  assert.equal(json()(message(`"a\ufffdb"`)).value, "a\ufffdb");
});

Deno.test("json names each failing field's path, with zod, valibot and arktype", async () => {
  const schemas = [
    z.object({ id: z.string(), lines: z.array(z.object({ qty: z.number() })) }),
    z.object({
      id: z.string().refine(() => Promise.resolve(true)),
      lines: z.array(z.object({ qty: z.number() })),
    }),
    v.object({ id: v.string(), lines: v.array(v.object({ qty: v.number() })) }),
    v.objectAsync({ id: v.string(), lines: v.array(v.object({ qty: v.number() })) }),
    type({ id: "string", lines: type({ qty: "number" }).array() }),
  ];
  for (const schema of schemas) {
    const pipeline = new Pipeline(json(schema));
    await assert.rejects(pipeline.transform(message(`{"id":1,"lines":[{"qty":"x"}]}`)), {
      code: 400,
      message: /^id: .*; lines\.0\.qty: /,
    });
    assert.deepEqual((await pipeline.transform(message(`{"id": "a", "lines": []}`))).json(), {
      id: "a",
      lines: [],
    });
  }
});

Deno.test("a schema's output is what goes on, and its complaints are bounded", () => {
  assert.equal(
    json(z.object({ a: z.number().default(1) }))(message(`{"secret":1}`)).string(),
    `{"a":1}`,
  );
  assert.throws(
    () => json(z.string().array())(message(JSON.stringify(Array(500).fill(1)))),
    /; and 480 more$/,
  );
});

Deno.test("a payload is decoded once and encoded once, whatever lies between", async () => {
  const calls: string[] = [];
  const codec = {
    decode: (data: Uint8Array) => (calls.push("decode"), msgpack.decode(data) as number),
    encode: (value: unknown) => (calls.push("encode"), msgpack.encode(value)),
  };
  const inc = map((n: number) => n + 1);
  const out = await new Pipeline(
    decode(codec),
    inc,
    retry(inc),
    inc,
    broadcast(maxBytes(9), maxBytes(9)),
  ).transform(message(msgpack.encode(1)));
  assert.deepEqual([msgpack.decode(out.data), calls], [4, ["decode", "encode"]]);
});

Deno.test("decode and encode convert between encodings, and reject bad bytes", () => {
  const packed = new SyncPipeline(json(), encode(msgpack))(message(`{"a":1}`));
  assert.deepEqual(decode(msgpack, z.object({ a: z.number() }))(message(packed.data)).value, {
    a: 1,
  });
  assert.throws(() => decode(msgpack, z.string())(packed), { code: 400 });
  assert.throws(() => decode(msgpack)(message(Uint8Array.of(0xc1))), {
    code: 400,
    message: /cannot be decoded/,
  });
  assert.throws(() => decode(msgpack)(message()), { code: 400, message: /empty/ });
  assert.throws(() => encode(msgpack)(message("x")), /has no value/);
});

Deno.test("after text, a string goes on as text and anything else as JSON", () => {
  assert.equal(
    new SyncPipeline(text(), map((t) => t.toUpperCase()))(message("\ufeffé")).string(),
    "É",
  );
  assert.equal(new SyncPipeline(text(), map((t) => [t]))(message("a")).string(), `["a"]`);
  assert.deepEqual(new SyncPipeline(text(), map((t) => `[${t}]`), json())(message("1")).value, [1]);
});

Deno.test("map, filter, tap and guard act alike on sync and async callbacks", async () => {
  for (const give of [<T>(x: T) => x, <T>(x: T) => Promise.resolve(x)]) {
    const seen: unknown[] = [];
    const pipeline = new Pipeline(
      json<number>(),
      filter((n) => give(n > 0)),
      guard((n) => give(n < 9)),
      map((n) => give(n * 2)),
      tap((n) => give(seen.push(n))),
    );
    assert.deepEqual([(await pipeline.transform(message("2"))).string(), seen], ["4", [4]]);
    await assert.rejects(pipeline.transform(message("0")), Dropped);
    await assert.rejects(pipeline.transform(message("9")), { code: 403 });
    await assert.rejects(
      new Pipeline(map(() => give(undefined))).transform(message()),
      /returned undefined/,
    );
  }
});

Deno.test("scan loses no update when messages overlap, or one fails", async () => {
  const pipeline = new Pipeline(
    json<number>(),
    scan(async (sum: number, n) => {
      await turn();
      if (n === 3) throw new Error("three");
      return sum + n;
    }, 0),
  );
  const sums = [1, 2, 3, 4].map((n) =>
    pipeline.transform(message(`${n}`)).then((m) => m.value, () => "failed")
  );
  assert.deepEqual(await Promise.all(sums), [1, 3, "failed", 7]);
});

Deno.test("gzip and gunzip agree with zlib, and gunzip rejects broken input", async () => {
  const plain = bytes("abc".repeat(50_000));
  const zipped = gzipSync(plain);
  assert.deepEqual(new Uint8Array(gunzipSync((await gzip()(message(plain))).data)), plain);
  assert.deepEqual((await gunzip({ maxBytes: plain.length })(message(zipped))).data, plain);
  for (
    const bad of [bytes(""), bytes("plain text"), zipped.subarray(0, 50), zipped.subarray(0, -4)]
  ) {
    await assert.rejects(gunzip()(message(bad)), { code: 400 });
  }
});

Deno.test("gunzip stops at maxBytes without reaching the rest", async () => {
  const bomb = gzipSync(new Uint8Array(40 * 1024 * 1024));
  // Its end is broken, so inflating all of it would give code 400.
  bomb.fill(0xff, bomb.length - 2000);
  await assert.rejects(gunzip({ maxBytes: 1000 })(message(bomb)), { code: 413 });
});

Deno.test("encrypt uses a fresh nonce, and decrypt takes any of its keys but no changed byte", async () => {
  const retired = new Uint8Array(32).fill(1);
  const current = await crypto.subtle.generateKey({ name: "AES-GCM", length: 256 }, false, [
    "encrypt",
    "decrypt",
  ]);
  const sealed = await Promise.all(
    [retired, retired, current].map(async (key) => (await encrypt(key)(message("hi"))).data),
  );
  assert.notDeepEqual(sealed[0], sealed[1]);
  const open = decrypt([current, retired]);
  for (const data of sealed) assert.equal((await open(message(data))).string(), "hi");
  await assert.rejects(decrypt(current)(message(sealed[0])), { code: 400 });
  for (let i = 0; i < sealed[0].length; i++) {
    await assert.rejects(open(message(sealed[0].with(i, sealed[0][i] ^ 1))), { code: 400 });
    await assert.rejects(open(message(sealed[0].subarray(0, i))), { code: 400 });
  }
});
