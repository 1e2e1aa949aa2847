// What a caller learns of a refusal, beside its code and text.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Svcm } from "@nats-io/services";
import { type } from "arktype";
import * as v from "valibot";
import { z } from "zod";
import { type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { endpoint, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { bytes, captureWarnings, failureOf, message, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { answerWith, startChat } from "./chat.ts";

const anything = contract({ ":name": { input: z.unknown(), output: z.unknown() } });
type Nc = Parameters<typeof client>[0];
const callOf = (nc: Nc) => (name: string, input?: unknown) =>
  client(nc, anything, { timeoutMs: 30_000 }).call(":name", input, { params: { name } });
const throwing = (error: Error) => s.tap(() => Promise.reject(error));
const details = { fields: ["zip"], note: "é\n✓" };
const refusal = new Rejected(422, "cannot ship", { details });
const onError = () => {};

Deno.test("details reach the caller through serve, endpoint, each and request", async () => {
  await using t = await setUp();
  const steps = {
    direct: throwing(refusal),
    parts: s.each(() => [1], throwing(refusal)),
    gateway: s.request(t.nc, "direct"),
  };
  await using _ = serve(t.nc, s.route(steps), { subject: "*", concurrency: 2, onError });
  for (const name of Object.keys(steps)) {
    const error = await failureOf(callOf(t.nc)(name));
    assert.deepEqual([error.code, error.details, error.issues], [422, details, undefined]);
  }

  await using micro = endpoint(t.nc, throwing(refusal), { onError });
  const service = await new Svcm(t.nc as never).add({ name: "ship", version: "1.0.0" });
  service.addEndpoint("ship", { subject: "micro.ship", handler: micro.handler as never });
  const reply = await t.nc.request("micro.ship", "", { timeout: 30_000 });
  assert.deepEqual([reply.headers!.get("Nats-Service-Error"), reply.json()], [
    "cannot ship",
    details,
  ]);
  await service.stop();

  await using nc = testConnection();
  nc.answer("stub", () => Promise.reject(refusal));
  assert.deepEqual((await failureOf(callOf(nc)("stub"))).details, details);
});

Deno.test("the body of any service's error reply is its details: JSON, or else text", async () => {
  await using t = await setUp();
  const cases = [[`{"fields":["qty"]}`, { fields: ["qty"] }], ["0", 0], ["oh no", "oh no"], [""]];
  for (const code of [422, 503]) {
    for (const [body, expected] of cases) {
      const answer = s.tap((_, msg) => msg.respondError(code, "no", body as string));
      await using _ = serve(t.nc, answer, { subject: "other" });
      const byStep = s.request(t.nc, "other")(message());
      for (const error of await Promise.all([byStep, callOf(t.nc)("other")].map(failureOf))) {
        assert.deepEqual([error.code, error.details], [code, expected]);
      }
    }
  }
});

Deno.test("details that cannot be sent leave the code and the text, and are reported", async () => {
  await using t = await setUp({ config: "max_payload: 4096" });
  const circular: Record<string, unknown> = {};
  circular.self = circular;
  for (const details of [circular, 1n, new Map([[1, 2]]), "x".repeat(5000)]) {
    const errors: Error[] = [];
    await using runner = serve(t.nc, throwing(new Rejected(422, "cannot ship", { details })), {
      subject: "ship",
      onError: (error) => errors.push(error as Error),
    });
    const error = await failureOf(callOf(t.nc)("ship"));
    assert.deepEqual([error.code, error.message, error.details], [422, "cannot ship", undefined]);
    assert.match(errors[1].message, /^the error reply was sent without its details: ./);
    assert.equal(runner.stats.failed, 1);
  }
});

Deno.test("only details that were given to the constructor are sent", async () => {
  await using t = await setUp();
  const own = Object.assign(new Rejected(400, "no"), { details: "private", issues: ["private"] });
  const wrapped = new Rejected(400, "no", { cause: refusal });
  for (const error of [own, wrapped, Object.assign(new Error("no"), { details })]) {
    await using _ = serve(t.nc, throwing(error), { subject: "ship", onError });
    const reply = await t.nc.request("ship", "", { timeout: 30_000 });
    assert.deepEqual([reply.string(), reply.headers!.keys().length], ["", 2]);
  }
});

Deno.test("details end a streamed reply, after its chunks", async () => {
  await using t = await startChat(answerWith(async function* () {
    yield 1;
    throw refusal;
  }));
  const seen: unknown[] = [];
  const error = await failureOf(Array.fromAsync(t.api.stream("ask", ""), (n) => seen.push(n)));
  assert.deepEqual([seen, error.code, error.details], [[1], 422, details]);
});

Deno.test("a failed schema gives the same issues, whether the caller's or the service's", async () => {
  await using t = await setUp();
  const schemas = [
    z.object({ items: z.array(z.object({ qty: z.number() })) }),
    v.object({ items: v.array(v.object({ qty: v.number() })) }),
    type({ items: type({ qty: "number" }).array() }),
  ];
  const input = { items: [{ qty: 1 }, { qty: "é" }] };
  for (const schema of schemas) {
    const shop = contract({ buy: { input: schema, output: null } });
    const steps = {
      buy: implement(shop, { buy: s.tap(() => {}) }),
      plain: s.json(schema),
      gateway: s.request(t.nc, "buy"),
    };
    await using _ = serve(t.nc, s.route(steps), { subject: "*", concurrency: 2, onError });
    const here = await failureOf(client(t.nc, shop).call("buy", input as never));
    assert.deepEqual(here.issues.map(({ path }: never) => path), [["items", 1, "qty"]]);
    assert.equal(here.message, `items.1.qty: ${here.issues[0].message}`);
    for (const name of Object.keys(steps)) {
      const there = await failureOf(callOf(t.nc)(name, input));
      assert.deepEqual([there.code, there.issues, there.details], [400, here.issues, undefined]);
    }
    assert.equal((await t.nc.request("buy", "{}", { timeout: 30_000 })).string(), "");
  }
});

Deno.test("issues are bounded in number and length", async () => {
  await using t = await setUp();
  const schema = z.record(z.string(), z.number("m".repeat(5000)));
  await using _ = serve(t.nc, s.json(schema), { subject: "plain", onError });
  const keys = Array.from({ length: 50 }, (_, at) => `${at}`.padEnd(5000, "k"));
  const { issues } = await failureOf(
    callOf(t.nc)("plain", Object.fromEntries(keys.map((key) => [key, ""]))),
  );
  assert.equal(issues.length, 20);
  assert.deepEqual(issues[0], { path: [keys[0].slice(0, 300)], message: "m".repeat(300) });
});

Deno.test("request refuses a streamed reply, as call does", async () => {
  await using t = await startChat(answerWith(async function* () {
    yield* [1, 2];
  }));
  const error = await failureOf(s.request(t.nc, "ask")(message(`""`)));
  assert.equal(error.code, 502);
  assert.match(error.message, /it is streamed/);
});

Deno.test("a handler that ends in request gives the backend's answer, or an error", async () => {
  await using t = await setUp();
  using warnings = captureWarnings();
  let answer = "";
  t.nc.subscribe("backend", { callback: (_, msg) => void msg.respond(answer) });
  const cases: [z.ZodType, string, unknown][] = [
    [z.unknown(), `{"a":1}`, { a: 1 }],
    [z.object({ a: z.number() }).optional(), `{"a":1,"b":2}`, { a: 1 }],
    [z.unknown(), "", undefined],
    [z.unknown(), "not JSON", /is not JSON; end its handler with a step such as text/],
    [z.number(), `"a"`, /breaks the contract/],
    [z.object({ a: z.number() }).optional(), `{"a":"x"}`, /breaks the contract/],
    [z.void(), "done", undefined],
  ];
  for (const [output, sent, expected] of cases) {
    answer = sent;
    const errors: Error[] = [];
    const handlers = implement(contract({ front: { output } }), {
      front: s.request(t.nc, "backend") as (msg: MutableMsg) => never,
    });
    await using _ = serve(t.nc, handlers, {
      subject: "front",
      onError: (error) => errors.push(error as Error),
    });
    const got = await callOf(t.nc)("front").catch((error) => error.code);
    assert.deepEqual(got, expected instanceof RegExp ? 500 : expected);
    if (expected instanceof RegExp) assert.match(errors[0].message, expected);
  }
  assert.equal(warnings.seen.length, 1);
});

Deno.test("an event above the stream's max_msg_size is a 413", async () => {
  await using t = await setUp();
  await t.addStream("EVENTS", { max_msg_size: 100 });
  const events = client(t.nc, contract({ "events.a": { input: z.string() } }));
  const error = await failureOf(events.send("events.a", "x".repeat(200), { persist: true }));
  assert.equal(error.code, 413);
});

Deno.test("a cached generator is an error for the second caller, and no empty reply", async () => {
  const words = new Pipeline(s.map(function* () {
    yield* [1, 2];
  }));
  let kept: Promise<MutableMsg> | undefined;
  const chat = contract({ ask: { input: z.string(), yields: z.number() } });
  await using t = await startChat(
    implement(chat, { ask: (msg) => (kept ??= words.transform(msg)) as never }),
  );
  assert.deepEqual(await Array.fromAsync(t.api.stream("ask", "")), [1, 2]);
  assert.equal((await failureOf(Array.fromAsync(t.api.stream("ask", "")))).code, 500);
  await until(() => t.errors.length === 1);
  assert.match(t.errors[0].message, /a generator or a stream that has been read before/);
});

Deno.test("a cache in outgoing leaves each chunk its own payload", async () => {
  let kept: Promise<MutableMsg> | undefined;
  const stamp = new Pipeline(s.setHeader("Key-Id", "1"));
  const chat = contract({ ask: { input: z.string(), yields: z.number() } });
  const outgoing = (msg: MutableMsg) => kept ??= stamp.transform(msg);
  await using t = await startChat(implement(chat, { ask: s.map(() => [1, 2, 3]) }, { outgoing }));
  assert.deepEqual(await Array.fromAsync(t.api.stream("ask", "")), [1, 2, 3]);
});

Deno.test("a contract never takes bytes for JSON", async () => {
  await using t = await setUp();
  const answers: Record<string, unknown> = { buffer: Buffer.from("12"), plain: bytes("12") };
  const handler = s.map((input, msg) => answers[msg.subject] ?? input);
  await using _ = serve(t.nc, implement(anything, { ":name": handler }), { subject: "*" });
  const [call, asJson] = [callOf(t.nc), { type: "Buffer", data: [49, 50] }];
  assert.deepEqual([await call("buffer"), await call("echo", answers.buffer)], [asJson, asJson]);
  assert.match((await failureOf(call("plain"))).message, /a value that JSON cannot carry/);
  assert.equal((await t.nc.request("plain", "", { timeout: 30_000 })).string(), "12");
  assert.match((await failureOf(call("echo", answers.plain))).message, /any bytes as base64/);
});

Deno.test("a listener's later steps get an event whole, though its sender waits for a stream", async () => {
  await using t = await setUp();
  await t.addStream("EVENTS");
  const events = contract({ "events.a": { input: z.number() } });
  const seen: string[] = [];
  const pipeline = new Pipeline(
    implement(events, { "events.a": s.tap(() => {}) }),
    s.tap((_, msg) => seen.push(msg.string())),
  );
  await using _ = serve(t.nc, pipeline, { subject: "events.a", reply: false });
  await client(t.nc, events).send("events.a", 1, { persist: true });
  await until(() => seen.length);
  assert.deepEqual(seen, ["1"]);
});
