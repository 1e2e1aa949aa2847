// What is sent for a value.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { runInNewContext } from "node:vm";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { bytes, failureOf, message, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

const giving = (value: unknown, first: (msg: MutableMsg) => MutableMsg = s.json()) =>
  new Pipeline(first, (msg) => {
    msg.value = value as never;
    return msg;
  });

Deno.test("bytes go as bytes, in a reply, a publish and a stream", async () => {
  await using t = await setUp();
  await t.addStream("OUT");
  const published = t.collect("copy");
  const png = bytes("PNG");
  const forms = [
    png,
    png.buffer,
    bytes("..PNG.").subarray(2, 5),
    Buffer.from("PNG"),
    runInNewContext("new Uint8Array([80, 78, 71])"),
  ];
  for (const value of forms) {
    for (const first of [s.json(), s.text()]) {
      const sends = s.broadcast(persist(t.nc, "out.png"), s.publish(t.nc, "copy"));
      await using _ = serve(t.nc, new Pipeline(giving(value, first), sends), { subject: "ask" });
      assert.equal((await t.nc.request("ask", "1", { timeout: 30_000 })).string(), "PNG");
    }
  }
  await until(() => published.length === 10);
  const all = [...published, ...await t.stored("OUT")].map((msg) => msg.string());
  assert.deepEqual(all, Array(20).fill("PNG"));
});

Deno.test("json parses a value that is bytes", async () => {
  const result = await giving(bytes("[1]")).pipe(s.json()).transform(message("0"));
  assert.deepEqual(result.value, [1]);
});

Deno.test("a value that JSON would turn into {} fails where it is sent, and not before", async () => {
  await using t = await setUp();
  await t.addStream("OUT");
  const lost: Record<string, unknown> = {
    Map: new Map([[1, 2]]),
    Set: new Set([1]),
    Blob: new Blob(["a"]),
    Response: new Response("a"),
    Error: new Error("a"),
    Promise: Promise.resolve(1),
    RegExp: /a/,
    Generator: (function* () {})(),
    DataView: new DataView(new ArrayBuffer(1)),
  };
  const sends = [persist(t.nc, "out.a"), s.publish(t.nc, "out.a"), s.request(t.nc, "out.a")];
  for (const [type, one] of Object.entries(lost)) {
    const text = `${type} cannot be sent as JSON`;
    for (const value of [one, { list: [one] }]) {
      const result = await giving(value).pipe(s.tap(() => {})).transform(message("0"));
      assert.equal(result.value, value);
      assert.throws(() => result.data, { name: "TypeError", message: text });
      for (const send of sends) {
        const sent = new Pipeline(giving(value, s.text()), send).transform(message("0"));
        assert.equal((await failureOf(sent)).message, text);
      }
      const errors: string[] = [];
      const onError = (error: unknown) => errors.push((error as Error).message);
      await using _ = serve(t.nc, giving(value), { subject: "ask", onError });
      const reply = await t.nc.request("ask", "0", { timeout: 30_000 });
      assert.deepEqual([reply.headers?.get("Nats-Service-Error-Code"), errors], ["500", [text]]);
    }
  }
  assert.deepEqual(await t.stored("OUT"), []);
});

Deno.test("what is really empty, or says how it is written, is sent", async () => {
  class Marker {}
  const map = Object.assign(new Map(), { toJSON: () => ({}) });
  const value = [{}, new Marker(), Object.create(null), map, "{}", new Date(0), null, Object(1)];
  const result = await giving(value).transform(message("0"));
  assert.equal(result.string(), `[{},{},{},{},"{}","1970-01-01T00:00:00.000Z",null,1]`);
});
