import assert from "node:assert/strict";
import { Svcm } from "@nats-io/services";
import * as otel from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import * as sdk from "@opentelemetry/sdk-trace-base";
import { z } from "zod";
import { Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { client, contract, implement, type StreamingClient } from "@msgpipe/msgpipe/contract";
import { observe, openTelemetry, traces } from "@msgpipe/msgpipe/observe";
import { endpoint, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { failureOf, gate, message, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { answerWith, chat, endless, outcome, startChat, subscriptionsOf } from "./chat.ts";

const words = answerWith(async function* (question) {
  for (const word of question.split(" ")) {
    if (word === "refuse") throw new Rejected(402, "no credit");
    if (word === "crash") throw new Error("a secret");
    if (word === "postpone") throw new Postponed(1);
    if (word) yield word === "bad" ? null as never : word === "huge" ? "x".repeat(2 ** 20) : word;
  }
});

Deno.test("chunks come in order, and a failure comes after those before it", async () => {
  await using t = await startChat(words);
  const ask = (question: string) => outcome(t.api.stream("ask", question));
  assert.deepEqual(await ask(""), []);
  assert.deepEqual(await ask("a b\nc é"), ["a", "b\nc", "é"]);
  assert.deepEqual(await ask("refuse"), ["402 no credit"]);
  assert.deepEqual(await ask("a b c refuse d"), ["a", "b", "c", "402 no credit"]);
  assert.deepEqual(await ask("a b crash"), ["a", "b", "500 internal error"]);
  assert.deepEqual(await ask("a b bad c"), ["a", "b", "500 internal error"]);
  assert.match(`${t.errors.at(-1)}`, /a chunk of ask breaks the contract/);
  assert.deepEqual(await ask("a b postpone"), ["a", "b", "500 internal error"]);
  assert.match(`${t.errors.at(-1)}`, /ask cannot run again/);
  const many = Array.from({ length: 5000 }, (_, index) => `${index}`);
  assert.deepEqual(await ask(many.join(" ")), many);
  assert.deepEqual(await ask("a b huge c"), [
    "a",
    "b",
    "500 the reply is larger than the server's max_payload",
  ]);
  assert.deepEqual([subscriptionsOf(t.nc), subscriptionsOf(t.serving)], [0, 1]);
});

Deno.test("chunks that only fit max_payload one by one all arrive", async () => {
  await using t = await setUp({ config: "max_payload: 1024" });
  const sizes = Array.from({ length: 900 }, (_, size) => "x".repeat(size));
  const step = answerWith(async function* () {
    yield* sizes;
  });
  await using _ = serve(t.nc, step, { subject: "ask" });
  assert.deepEqual(await outcome(client(t.nc, chat).stream("ask", "")), sizes);
});

Deno.test("each chunk arrives before the handler goes on from a wait", async () => {
  const gates = [gate(), gate()];
  await using t = await startChat(answerWith(async function* () {
    for (const { opened } of gates) {
      yield* [1, 2, 3];
      await opened;
    }
  }));
  let count = 0;
  for await (const chunk of t.api.stream("ask", "")) if (chunk === 3) gates[count++].open();
  assert.equal(count, 2);
});

Deno.test("a chunk is stripped and transformed once, and may come from any iterable", async () => {
  await using t = await setUp();
  const Price = z.object({ euros: z.number().transform((cents) => cents / 100) });
  const prices = contract({ "prices.:shop": { yields: Price }, maybe: { yields: z.undefined() } });
  const handlers = implement(prices, {
    "prices.:shop": s.map(() => [250, 0, 100].map((euros) => ({ euros, secret: 1 }))),
    maybe: s.map(() => [undefined]),
  });
  await using _ = serve(t.nc, handlers, { subject: prices.subjects, onError() {} });
  const api = client(t.nc, prices);
  const got = await outcome(api.stream("prices.:shop", undefined, { params: { shop: "a" } }));
  assert.deepEqual(got, [{ euros: 2.5 }, { euros: 0 }, { euros: 1 }]);
  assert.deepEqual(await outcome(api.stream("maybe")), ["500 internal error"]);
});

Deno.test("requestMany reads numbered chunks, and then an empty message with any error", async () => {
  await using t = await startChat(new Pipeline(words, s.gzip()));
  async function ask(question: string) {
    const options = { strategy: "sentinel", maxWait: 30_000 } as const;
    const replies = await t.nc.requestMany("ask", JSON.stringify(question), options);
    return (await Array.fromAsync(replies)).map((reply) =>
      ["Msgpipe-Chunk", "Nats-Service-Error-Code"].map((name) => reply.headers!.get(name))
        .concat(reply.string()).join()
    );
  }
  assert.deepEqual(await ask("a b c"), [`1,,"a"`, `2,,"b"`, `3,,"c"`, "4,,"]);
  assert.deepEqual(await ask("a refuse"), [`1,,"a"`, "2,402,"]);
});

Deno.test("it streams from a micro service's endpoint, and from one member of a queue group", async () => {
  await using t = await setUp();
  const ask = () => outcome(client(t.nc, chat).stream("ask", "a b c"));
  const service = await new Svcm(t.nc as never).add({ name: "chat", version: "1.0.0" });
  await using runner = endpoint(t.nc, words);
  service.addEndpoint("ask", { handler: runner.handler });
  assert.deepEqual(await ask(), ["a", "b", "c"]);
  await service.stop();

  // Each answer is longer than the window, so the caller must reach the member that has it.
  const long = answerWith(async function* () {
    for (let count = 0; count < 1500; count++) yield count;
  });
  await using one = serve(await t.open(), long, { subject: "ask", queue: "chat" });
  await using other = serve(t.nc, long, { subject: "ask", queue: "chat" });
  await until(async () => {
    assert.deepEqual(await ask(), Array.from({ length: 1500 }, (_, count) => count));
    return one.stats.ok > 0 && other.stats.ok > 0;
  });
});

Deno.test("outgoing and incoming steps see the request and each chunk", async () => {
  await using t = await setUp();
  const handlers = implement(chat, { ask: s.map((text) => text.split(" ")) }, {
    outgoing: s.gzip(),
  });
  const pipeline = new Pipeline(s.gunzip(), s.setHeader("Model", "small"), handlers);
  await using _ = serve(t.nc, pipeline, { subject: "ask" });
  const ask = (incoming?: Pipeline) =>
    outcome(client(t.nc, chat, { outgoing: s.gzip(), incoming }).stream("ask", "a b c"));
  assert.deepEqual(await ask(new Pipeline(s.requireHeader("Model"), s.gunzip())), ["a", "b", "c"]);
  assert.match(`${await ask()}`, /^502 bad reply from ask/);
});

Deno.test("no wrapper repeats a stream that has begun, or makes a broken one whole", async () => {
  let runs = 0;
  const flaky = answerWith(async function* (question) {
    if (++runs === 1) throw new Error("before any chunk");
    yield "a";
    if (question === "fail") throw new Rejected(409, "after one");
    if (question === "crash") throw new Error("after one");
  });
  const retried = s.retry(flaky, { backoff: 1 });
  await using t = await startChat(s.recover(retried, (_, msg) => msg));
  const ask = (question: string) => outcome(t.api.stream("ask", question));
  assert.deepEqual([await ask(""), runs], [["a"], 2]);
  assert.deepEqual(await ask("fail"), ["a", "409 after one"]);
  assert.deepEqual(await ask("crash"), ["a", "500 internal error"]);
});

Deno.test("a step that fails after implement fails the stream, and timeout ends one", async () => {
  await using failing = await startChat(new Pipeline(words, s.guard(() => false)));
  assert.deepEqual(await outcome(failing.api.stream("ask", "a")), ["a", "403 forbidden"]);
  const handler = endless();
  await using t = await startChat(s.timeout(handler.step, 50));
  assert.equal((await outcome(t.api.stream("ask", ""))).at(-1), "500 internal error");
  await until(() => handler.ended);
});

Deno.test("the service's span lasts for the whole stream, and has its failure", async () => {
  const exporter = new sdk.InMemorySpanExporter();
  const provider = new sdk.BasicTracerProvider({
    spanProcessors: [new sdk.SimpleSpanProcessor(exporter)],
  });
  otel.trace.setGlobalTracerProvider(provider);
  otel.context.setGlobalContextManager(new AsyncLocalStorageContextManager());
  otel.propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  const tracer = otel.trace.getTracer("page");
  const step = answerWith(async function* () {
    yield "a";
    tracer.startSpan("model").end();
    throw new Rejected(402, "no credit");
  });
  try {
    await using t = await startChat(observe(new Pipeline(step), openTelemetry(otel), traces()));
    const api = client(t.nc, chat, { openTelemetry: otel });
    const click = await tracer.startActiveSpan("click", async (span) => {
      assert.deepEqual(await outcome(api.stream("ask", "")), ["a", "402 no credit"]);
      return span.spanContext();
    });
    const spanOf = (name: string) =>
      exporter.getFinishedSpans().find((span) => span.name === name)!;
    assert.equal(spanOf("process").parentSpanContext?.spanId, click.spanId);
    assert.equal(spanOf("process").status.code, otel.SpanStatusCode.ERROR);
    assert.equal(spanOf("model").spanContext().traceId, click.traceId);
  } finally {
    await provider.shutdown();
    for (const part of [otel.trace, otel.context, otel.propagation]) part.disable();
  }
});

Deno.test("it streams on a test connection, which records none of it", async () => {
  await using nc = testConnection();
  const api = client(nc, chat);
  assert.match(`${await outcome(api.stream("ask", ""))}`, /^503 .*no responders/);
  const first = serve(nc, words, { subject: "ask", onError() {} });
  assert.deepEqual(await outcome(api.stream("ask", "a b refuse")), ["a", "b", "402 no credit"]);
  await first.stop();

  const handler = endless();
  serve(nc, handler.step, { subject: "ask" });
  for await (const chunk of api.stream("ask", "")) if (chunk === 3000) break;
  await until(() => handler.ended);
  // Neither side ever waits, and a timer must still get its turn.
  const late = await outcome(api.stream("ask", "", { signal: AbortSignal.timeout(5) }));
  assert.equal(late.at(-1), "499 the caller gave up");
  assert.deepEqual([nc.published, nc.persisted], [[], []]);

  const chunks = api.stream("ask", "");
  await chunks.next();
  await nc.close();
  assert.match(`${(await outcome(chunks)).at(-1)}`, /^503 .*closed/);
});

Deno.test("a streamed operation that is set up or used wrongly says so", async () => {
  assert.throws(
    () => contract({ a: { output: null, yields: z.string() } }),
    /a: output must be left out beside yields/,
  );
  assert.throws(() => contract({ a: { yields: {} as never } }), /a: yields must be a Standard/);
  await assert.rejects(
    new Pipeline(words).transform(message(`"a"`, { subject: "ask" })),
    /must run under serve or endpoint/,
  );
  await using t = await startChat(implement(chat, {
    ask: s.map((text) => text === "list" ? [text] : text as never),
  }));
  assert.deepEqual(await outcome(t.api.stream("ask", "text")), ["500 internal error"]);
  assert.match(`${t.errors[0]}`, /the result of ask must be a generator or another iterable/);
  t.nc.publish("ask", `"list"`);
  await until(() => /nobody waits/.test(`${t.errors[1]}`));
  assert.match(`${await outcome(t.api.stream("ask", 7 as never))}`, /^400 payload: /);

  const plain = client(t.nc, contract({ ask: { input: z.string(), output: z.string() } }));
  assert.match((await failureOf(plain.call("ask", "list"))).message, /it is streamed/);
  assert.match(
    `${await outcome(Object(plain).stream("ask", ""))}`,
    /^400 the pattern must be a streamed call/,
  );
});

export async function types() {
  const mixed = contract({
    ask: { input: z.string(), yields: z.object({ size: z.string().transform((t) => t.length) }) },
    plain: { output: z.number() },
  });
  const plain = s.map(() => 1);
  implement(mixed, {
    ask: s.map(async function* (question, msg) {
      msg.signal.throwIfAborted();
      yield { size: question.trim() };
    }),
    plain,
  });
  // @ts-expect-error the wrong chunk
  implement(mixed, { ask: s.map(() => [{ size: 1 }]), plain });
  // @ts-expect-error no generator
  implement(mixed, { ask: s.map(() => ({ size: "" })), plain });
  // @ts-expect-error text is no list of chunks
  implement(chat, { ask: s.map(() => "text") });

  const api: StreamingClient<typeof mixed> = client(testConnection(), mixed);
  for await (const chunk of api.stream("ask", "")) {
    chunk.size satisfies number;
    // @ts-expect-error no such field
    chunk.text;
  }
  // @ts-expect-error it is streamed
  api.call("ask", "");
  // @ts-expect-error it is streamed
  api.send("ask", "");
  // @ts-expect-error it is plain
  api.stream("plain");
  // @ts-expect-error the wrong input
  api.stream("ask", 1);
}
