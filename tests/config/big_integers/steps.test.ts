import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as msgpack from "@msgpack/msgpack";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map, tap } from "@msgpipe/msgpipe/steps";
import { z } from "zod";
import { keyOf } from "../../../cli/pipeline/key.ts";
import { commandFor } from "../../cli/support.ts";
import { headersOf, message } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";
import { refuses } from "../support.ts";
import { after, ID, NEXT, outcome } from "./support.ts";

const PAIR = `{"id":${ID},"next":${NEXT}}`;
const WITH_A = `{"id":${ID},"next":${NEXT},"a":1}`;

Deno.test("a big integer keeps its digits through each step that does not compute", async () => {
  const cases = {
    "set: { a: 1 }": WITH_A,
    'set: { id: "{{next}}", next: "no. {{id}}" }': `{"id":${NEXT},"next":"no. ${ID}"}`,
    'set: { id: { was: ["{{$value}}"] } }': `{"id":{"was":[${PAIR}]},"next":${NEXT}}`,
    "pick: next": `{"next":${NEXT}}`,
    "rename: { id: next, next: id }": `{"next":${ID},"id":${NEXT}}`,
    "convert: { id: text, next: integer }": `{"id":"${ID}","next":${NEXT}}`,
    "convert: { id: number }": PAIR,
    "set: { a: 1 }, json, pick: id": `{"id":${ID}}`,
    "set: { a: 1 }, gzip, gunzip, json, pick: next": `{"next":${NEXT}}`,
    'set: { a: 1 }, encrypt: "${KEY}", decrypt: "${KEY}", json, pick: id': `{"id":${ID}}`,
    "text, json, set: { a: 1 }": WITH_A,
    "retry: { steps: { timeout: { ms: 60000, steps: { set: { a: 1 } } } } }": WITH_A,
    "recover: { steps: { requireHeader: A }, onError: { set: { a: 1 } } }": WITH_A,
    "broadcast: [pick: id, pick: next], set: { a: 1 }": WITH_A,
    'route: { ">": { set: { a: 1 } } }': WITH_A,
    [`when: { if: { field: next, equals: ${NEXT} }, then: { set: { a: 1 } } }`]: WITH_A,
    [`switch: { field: next, cases: { ${ID}: { pick: id }, ${NEXT}: { set: { a: 1 } } } }`]: WITH_A,
  };
  const vars = { KEY: "00112233445566778899aabbccddeeff" };
  for (const [steps, right] of Object.entries(cases)) {
    assert.equal(await outcome(steps, PAIR, { vars }), right, steps);
  }
});

Deno.test("every form of a big integer is kept, and text and floats are left alone", async () => {
  const huge = "9".repeat(400);
  const cases = {
    "9007199254740991": "9007199254740991",
    "9007199254740993": "9007199254740993",
    "-9007199254740994": "-9007199254740994",
    [`${ID}.00`]: ID,
    [huge]: huge,
    [`[ -${ID},\n${ID}]`]: `[-${ID},${ID}]`,
    [`{"a, ${ID}":"\\\\","b":"\\": ${ID}","c":${ID}}`]:
      `{"a, ${ID}":"\\\\","b":"\\": ${ID}","c":${ID}}`,
    [`{"__proto__":${ID},"a":${ID},"a":${NEXT}}`]: `{"__proto__":${ID},"a":${NEXT}}`,
    [`[0.${ID},1e18,1000000000000000001]`]:
      `[${+`0.${ID}`},1000000000000000000,1000000000000000001]`,
  };
  for (const [given, right] of Object.entries(cases)) {
    assert.equal(await outcome("pick: v", `{"v":${given},"w":0}`), `{"v":${right}}`);
  }
  assert.equal(await outcome(`map: '{"v": $}'`, ID), `{"v":${ID}}`);
});

Deno.test("a big integer is found at any place in the payload, and in each encoding", async () => {
  for (let spaces = 0; spaces < 33; spaces++) {
    for (const integer of ["9007199254740993", "-9007199254740993", "10000000000000001"]) {
      assert.equal(await outcome("map: $", " ".repeat(spaces) + integer), integer);
      const afterText = `{"a":"urn:${ID}",${" ".repeat(spaces)}"v":${integer}}`;
      assert.equal(await outcome("map: v", afterText), integer);
    }
  }
  assert.equal(await outcome("map: $", `\ufeff${ID}`), ID);
  const utf16 = (text: string) => Uint8Array.from(Buffer.from(text, "utf16le"));
  assert.equal(await outcome("pick: id", utf16(`\ufeff${PAIR}`)), `{"id":${ID}}`);
  const check = `steps: { guard: { field: id, equals: ${ID} } }`;
  await after(`each: { split: { ndjson: { encoding: utf-16le } }, ${check} }`, utf16(PAIR));
});

Deno.test("an integer of over 1,000 digits, or nested over 1,000 deep, is refused", async () => {
  const payload = (digits: number) => `{"v":${"9".repeat(digits)}}`;
  assert.equal(await outcome("pick: v", payload(1000)), payload(1000));
  assert.match(await outcome("pick: v", payload(1001)), /^400 .*at most 1000 digits/);
  const nested = (depth: number) => `${"[".repeat(depth)}${ID}${"]".repeat(depth)}`;
  assert.equal(await outcome("pick: '0'", nested(1000)), nested(1000));
  assert.match(await outcome("pick: '0'", nested(50_000)), /^400 .*at most 1000 deep/);
});

Deno.test("conditions compare a big integer by its digits", async () => {
  const cases = {
    [`equals: "${ID}"`]: true,
    [`equals: ${ID}`]: true,
    [`equals: ${NEXT}`]: false,
    "equals: 738529527931269400": false,
    [`in: [1, ${ID}]`]: true,
    [`in: [${NEXT}]`]: false,
    [`startsWith: "${ID.slice(0, -1)}"`]: true,
    "exists: true": true,
    "greaterThan: 0.5": true,
    [`atLeast: ${ID}, atMost: ${ID}`]: true,
    [`greaterThan: ${ID}`]: false,
    [`atLeast: ${NEXT}`]: false,
    [`greaterThan: 738529527931269424, lessThan: ${NEXT}`]: true,
    'lessThan: "${NEXT}"': true,
    'atLeast: "${NEXT}"': false,
  };
  for (const [test, holds] of Object.entries(cases)) {
    const got = await outcome(`filter: { field: id, ${test} }`, PAIR, { vars: { NEXT } });
    assert.equal(got, holds ? PAIR : "dropped", test);
  }
  assert.match(await outcome(`guard: { field: id, equals: ${NEXT} }`, PAIR), /^403/);
  await refuses(
    `steps: [filter: { field: id, atLeast: ${NEXT}, atMost: ${ID} }]`,
    new RegExp(`no number is both atLeast ${NEXT} and atMost ${ID}`),
  );
});

Deno.test("a comparison of a float with an integer that rounds to it is refused", async () => {
  for (
    const step of [
      `filter: { field: id, equals: "${ID}" }`,
      `filter: { field: id, atLeast: ${ID} }`,
      `filter: { expression: "id = ${ID}" }`,
      `filter: { expression: "${ID} in [id]" }`,
      `switch: { field: id, cases: { ${ID}: correlate }, otherwise: correlate }`,
    ]
  ) {
    const pipeline = await loadPipeline(`steps: [json, ${step}]`);
    const float = message(`{"id":7.38529527931269425E17}`);
    await assert.rejects(pipeline.transform(float), { code: 400, message: /as a float/ });
  }
});

Deno.test("a big integer that is written in the file keeps its digits", async () => {
  assert.equal(
    await outcome(`set: { a: ${ID}, b: [{ c: -${NEXT} }], d: 0x20000000000001 }`, "{}"),
    `{"a":${ID},"b":[{"c":-${NEXT}}],"d":9007199254740993}`,
  );
  const fromText = await after(`text, map: '{"a": ${ID}}', map: '$string(a)'`, "x");
  assert.equal(fromText.string(), ID);
});

Deno.test("subjects, headers and keys hold the digits", async () => {
  const msg = await after(
    `json, setSubject: "out.{{id}}", setHeader: { name: Next, value: "{{next}}" }`,
    PAIR,
  );
  assert.deepEqual([msg.subject, msg.headers!.get("Next")], [`out.${ID}`, NEXT]);

  const once = await loadPipeline(`steps: [json, dedupe: { key: "{{id}}", steps: correlate }]`);
  for (const id of [ID, NEXT]) await once.transform(message(`{"id":${id}}`));
  await assert.rejects(once.transform(message(PAIR)), { name: "Dropped" });

  assert.equal((await keyOf("{{next}}"))(message(PAIR) as MutableMsg), NEXT);
});

Deno.test("each part of items and of ndjson keeps its own digits", async () => {
  async function parts(before: string, split: string, step: string, payload: string) {
    const seen: string[] = [];
    const steps = { note: () => tap((_, msg) => void seen.push(msg.string())) };
    const each = `each: { split: ${split}, steps: [${step}, note], onError: note }`;
    await after(before + each, payload, { steps });
    return seen;
  }
  const list = `[${ID},${NEXT},1,${PAIR}]`;
  const right = [ID, NEXT, "1", PAIR];
  assert.deepEqual(await parts("json, ", "items", "correlate", list), right);
  assert.deepEqual(
    await parts("json, ", "{ items: { field: a } }", "json", `{"a":${list}}`),
    right,
  );
  assert.deepEqual(await parts("", "ndjson", "map: $", right.join("\n")), right);
  assert.deepEqual(await parts("", "ndjson", "pick: next", `${PAIR}\n{${ID}\n{"next":1}`), [
    `{"next":${NEXT}}`,
    `{${ID}`,
    `{"next":1}`,
  ]);
  assert.deepEqual(await parts("", "lines", "json, pick: id", PAIR), [`{"id":${ID}}`]);
});

Deno.test("publish, request and persist send the digits, and into reads them", async () => {
  await using t = await setUp();
  await t.addStream("OUT");
  const told = t.collect("told.*");
  t.nc.subscribe("echo", { callback: (_, msg) => void msg.respond(msg.data) });
  t.nc.subscribe("next", { callback: (_, msg) => void msg.respond(NEXT) });
  const run = (steps: string, payload: string) => outcome(steps, payload, { nc: t.nc });

  assert.equal(await run("request: { subject: next, into: a }", "{}"), `{"a":${NEXT}}`);
  assert.equal(await run("request: { subject: next, into: next }", `{"id":${ID}}`), PAIR);
  assert.equal(
    await run(`publish: "told.{{id}}", request: { subject: echo, into: a }`, PAIR),
    `{"id":${ID},"next":${NEXT},"a":${PAIR}}`,
  );
  assert.equal(await run("set: { a: 1 }, request: echo, json, pick: id", PAIR), `{"id":${ID}}`);
  assert.deepEqual([told[0].subject, told[0].string()], [`told.${ID}`, PAIR]);

  for (const id of [ID, NEXT, ID]) {
    await run(`pick: id, persist: { subject: out.a, id: "{{id}}" }`, `{"id":${id},"a":1}`);
  }
  const stored = (await t.stored("OUT")).map((msg) => msg.string());
  assert.deepEqual(stored, [`{"id":${ID}}`, `{"id":${NEXT}}`]);
});

Deno.test("a service's refusal reaches the caller with the digits in its details", async () => {
  await using t = await setUp();
  const { nc } = t;
  const headers = headersOf({ "Nats-Service-Error": "unknown", "Nats-Service-Error-Code": "404" });
  nc.subscribe("backend", { callback: (_, msg) => void msg.respond(PAIR, { headers }) });
  const runner = serve(nc, await loadPipeline("steps: [request: backend]", { nc }), {
    subject: "front",
    onError() {},
  });
  const reply = await nc.request("front", "{}", { timeout: 30_000 });
  await runner.stop();
  assert.equal(reply.string(), PAIR);
});

Deno.test("encode gives a codec bigints, and refuses the message if it cannot take them", async () => {
  const wide = {
    encode: (value: unknown) => msgpack.encode(value, { useBigInt64: true }),
    decode: (data: Uint8Array) => msgpack.decode(data, { useBigInt64: true }),
  };
  const vars = { WIDE: wide, PLAIN: msgpack };
  const { data } = await after('json, encode: "${WIDE}", set: { a: 1 }', PAIR, { vars });
  assert.deepEqual(wide.decode(data), { id: BigInt(ID), next: BigInt(NEXT), a: 1 });
  assert.match(await outcome('encode: "${PLAIN}"', PAIR, { vars }), /^400 the codec cannot encode/);
  const small = await after('json, encode: "${PLAIN}", pick: a', WITH_A, { vars });
  assert.deepEqual(msgpack.decode(small.data), { a: 1 });

  // The bigints that a codec has decoded stay bigints for steps in code.
  const decoded = await loadPipeline(`steps: [decode: "\${WIDE}", set: { a: ${ID} }]`, { vars });
  const result = await decoded.transform(message(wide.encode({ next: BigInt(NEXT) })));
  assert.deepEqual(result.value, { next: BigInt(NEXT), a: Number(ID) });
  assert.deepEqual(wide.decode(result.data), { next: BigInt(NEXT), a: BigInt(ID) });
});

Deno.test("a step in code sees what JSON.parse gives, and what it passes on keeps its digits", async () => {
  // deno-lint-ignore no-explicit-any
  const own = (change: (value: any) => unknown, payload: string) =>
    outcome("own, set: { a: 1 }", payload, { steps: { own: () => map(change) } });

  assert.deepEqual((await after("json, set: { a: 1 }", PAIR)).value, JSON.parse(WITH_A));
  assert.equal(await own((value) => value, PAIR), WITH_A);
  assert.equal(
    await own(({ id }) => ({ id, type: typeof id }), `{"id":${ID}}`),
    `{"id":${ID},"type":"number","a":1}`,
  );
  assert.equal(await own((pair) => ({ pair }), PAIR), `{"pair":${PAIR},"a":1}`);
  assert.match(
    await own(({ id }) => ({ id }), PAIR),
    /^400 several integers beyond 2\^53 round to/,
  );
});

Deno.test("json(schema) as a step of the user's keeps the digits", async () => {
  const steps = { checked: () => json(z.object({ id: z.number() })) };
  assert.equal(await outcome("checked", `{"id":${ID},"a":1}`, { steps }), `{"id":${ID}}`);
});

Deno.test("beside a big integer, bytes go as bytes and a Map fails, as in any message", async () => {
  const sent = (change: (pair: unknown) => unknown) =>
    outcome("own", PAIR, { steps: { own: () => map(change) } });
  assert.equal(await sent(() => Uint8Array.of(80, 78, 71)), "PNG");
  await assert.rejects(sent((pair) => [pair, new Map()]), /Map cannot be sent/);
});

Deno.test("validate checks the digits, and passes them on", async () => {
  const checked = (schema: string) =>
    outcome(`validate: { properties: { next: ${schema} } }, set: { a: 1 }`, PAIR);
  assert.equal(await checked("{ type: integer, minimum: 1, multipleOf: 2 }"), WITH_A);
  assert.match(await checked("{ multipleOf: 4 }"), /^400 next: /);
  assert.equal(await checked(`{ const: ${NEXT} }`), WITH_A);
  assert.match(await checked(`{ maximum: ${ID} }`), /^400 next: /);
  assert.equal(
    await outcome("validate: { uniqueItems: true }", `[${ID},${NEXT}]`),
    `[${ID},${NEXT}]`,
  );
});

Deno.test("json() in code rounds, and a file's json after it still finds the digits", async () => {
  const inCode = await new Pipeline(json(), map((value) => value)).transform(message(PAIR));
  assert.equal(inCode.string(), JSON.stringify(JSON.parse(PAIR)));
  const mixed = new Pipeline(json(), await loadPipeline("steps: [json, set: { a: 1 }]"));
  assert.equal((await mixed.transform(message(PAIR))).string(), WITH_A);
});

Deno.test("check --input shows the digits", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  const file = cli.file("pick.yaml", "steps: [json, pick: next]");
  const { trace } = await cli.json(["check", file, "--input", cli.file("pair.json", PAIR)]);
  const payloads = trace.steps.map((step: { after: { payload: string } }) => step.after.payload);
  assert.deepEqual(payloads, [PAIR, `{"next":${NEXT}}`]);
});
