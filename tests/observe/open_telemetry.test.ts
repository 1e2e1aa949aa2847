import assert from "node:assert/strict";
import * as api from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import * as sdk from "@opentelemetry/sdk-trace-base";
import { Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import { consume, persist, schedule } from "@msgpipe/msgpipe/jetstream";
import { observe, openTelemetry } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { headersOf, message, turn, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { captureErrors } from "./console.ts";

const TRACE = "0af7651916cd43dd8448eb211c80319c";
const CALLER = "b7ad6b7169203331";

/** Registers the real SDK. Without a context manager it is as a browser's often is. */
function register({ contextManager = true } = {}) {
  const exporter = new sdk.InMemorySpanExporter();
  const provider = new sdk.BasicTracerProvider({
    spanProcessors: [new sdk.SimpleSpanProcessor(exporter)],
  });
  api.trace.setGlobalTracerProvider(provider);
  api.propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  if (contextManager) api.context.setGlobalContextManager(new AsyncLocalStorageContextManager());
  const spans = () => exporter.getFinishedSpans();
  /** The names from the top of the trace down to this span. */
  function lineage(span: sdk.ReadableSpan): string {
    const parentId = span.parentSpanContext?.spanId;
    const parent = spans().find((one) => one.spanContext().spanId === parentId);
    return `${parent ? lineage(parent) : parentId ?? ""}/${span.name}`;
  }
  return {
    spans,
    lineages: () => spans().map(lineage).sort(),
    named: (name: string) => spans().find((span) => span.name === name)!,
    async [Symbol.asyncDispose]() {
      await provider.forceFlush();
      await provider.shutdown();
      for (const part of [api.trace, api.propagation, api.context]) part.disable();
    },
  };
}

const parentOf = (span: sdk.ReadableSpan) => `00-${TRACE}-${span.spanContext().spanId}-01`;

Deno.test("one trace runs across two services and a stream", async () => {
  await using otel = register({ contextManager: false });
  await using nats = await setUp();
  await nats.addStream("ORDERS");
  const [nc, taxNc, workerNc] = [nats.nc, await nats.open(), await nats.open()];
  const traced = (pipeline: Pipeline) =>
    observe(pipeline, openTelemetry(api, { template: (subject) => subject }));

  const shop = new Pipeline(s.request(nc, "tax"), persist(nc, "orders.taxed"));
  await using _shop = serve(nc, traced(shop), { subject: "shop" });
  await using _tax = serve(taxNc, traced(new Pipeline(s.json())), {
    subject: "tax",
    queue: "taxers",
  });
  const shipping = traced(new Pipeline(s.retry(s.publish(workerNc, "shipped"))));
  await using _worker = await consume(workerNc, shipping, {
    stream: "ORDERS",
    consumer: { durable_name: "shipping" },
    deadLetter: false,
  });
  const shipped = nats.collect("shipped");
  await taxNc.flush();

  const headers = headersOf({ Traceparent: `00-${TRACE}-${CALLER}-01`, TRACESTATE: "a=1" });
  const reply = await nc.request("shop", "1", { headers, timeout: 10_000 });
  await until(() => shipped.length === 1 && otel.spans().length === 8);

  const top = `${CALLER}/process shop`;
  assert.deepEqual(otel.lineages(), [
    top,
    `${top}/persist orders.taxed`,
    `${top}/persist orders.taxed/process orders.taxed`,
    `${top}/persist orders.taxed/process orders.taxed/retry`,
    `${top}/persist orders.taxed/process orders.taxed/retry/publish shipped`,
    `${top}/request tax`,
    `${top}/request tax/process tax`,
    `${top}/request tax/process tax/json`,
  ]);
  assert.deepEqual(
    new Set(otel.spans().map((span) => span.spanContext().traceId)),
    new Set([TRACE]),
  );
  for (const [msg, sender] of [[reply, "process shop"], [shipped[0], "publish shipped"]] as const) {
    assert.deepEqual(Object.fromEntries(msg.headers!), {
      traceparent: [parentOf(otel.named(sender))],
      tracestate: ["a=1"],
    });
  }
  const { CONSUMER, PRODUCER, CLIENT, INTERNAL } = api.SpanKind;
  assert.deepEqual(
    ["process shop", "persist orders.taxed", "publish shipped", "request tax", "json"].map((name) =>
      otel.named(name).kind
    ),
    [CONSUMER, PRODUCER, PRODUCER, CLIENT, INTERNAL],
  );
  assert.deepEqual(otel.named("process orders.taxed").attributes, {
    "messaging.system": "nats",
    "messaging.operation.type": "process",
    "messaging.operation.name": "process",
    "messaging.destination.name": "orders.taxed",
    "messaging.destination.template": "orders.taxed",
    "messaging.consumer.group.name": "shipping",
    "messaging.message.body.size": 1,
    "msgpipe.outcome": "ok",
    "server.address": "127.0.0.1",
    "server.port": Number(new URL(nats.server.url).port),
  });
  const { attributes: sent } = otel.named("persist orders.taxed");
  assert.deepEqual(
    [sent["messaging.destination.name"], sent["server.address"]],
    ["orders.taxed", "127.0.0.1"],
  );
  assert.equal(otel.named("process tax").attributes["messaging.consumer.group.name"], "taxers");
});

Deno.test("a span that a step starts is a child of the step's span", async () => {
  await using otel = register();
  const query = s.tap(() => turn().then(() => api.trace.getTracer("db").startSpan("query").end()));
  await observe(new Pipeline(query), openTelemetry(api)).transform(message());
  assert.deepEqual(otel.lineages(), ["/process", "/process/tap", "/process/tap/query"]);
});

Deno.test("failures and rejections are errors, a drop is not, and no payload is recorded", async () => {
  await using otel = register();
  const steps = new SyncPipeline(s.json(), s.filter((n) => n), s.tap(() => assert.fail("down")));
  const pipeline = observe(steps, openTelemetry(api));
  for (const data of ["0", "secret", "1"]) assert.ok(pipeline.transform(message(data)).isError);
  const { UNSET, ERROR } = api.SpanStatusCode;
  assert.deepEqual(
    otel.spans().filter(({ name }) => name === "process").map(({ status, attributes, events }) => [
      status.code,
      status.message,
      attributes["error.type"],
      events.length,
    ]),
    [[UNSET, undefined, undefined, 0], [ERROR, undefined, "400", 0], [
      ERROR,
      "down",
      "AssertionError",
      1,
    ]],
  );
});

Deno.test("a malformed traceparent starts a new trace, without the old state", async () => {
  await using otel = register();
  const msg = message("", { headers: { traceparent: "nonsense", Tracestate: "a=1" } });
  const result = await observe(new Pipeline(), openTelemetry(api)).transform(msg);
  assert.deepEqual([otel.lineages(), result.headers!.keys()], [["/process"], ["traceparent"]]);
  assert.equal(msg.headers!.get("traceparent"), "nonsense");
});

Deno.test("several tracestate headers are joined, in any letter case", async () => {
  await using _ = register();
  const traceparent = `00-${TRACE}-${CALLER}-01`;
  const msg = message("", { headers: { traceparent, tracestate: "a=1", Tracestate: "c=3" } });
  msg.headers!.append("tracestate", "b=2");
  const result = await observe(new Pipeline(), openTelemetry(api)).transform(msg);
  assert.deepEqual(result.headers!.values("tracestate"), ["a=1,b=2,c=3"]);
  assert.ok(!result.headers!.has("Tracestate"));
});

Deno.test("with no SDK, or with a template that throws, messages pass as before", async () => {
  using errors = captureErrors();
  for (const template of [undefined, () => assert.fail("broken")]) {
    const pipeline = observe(new Pipeline(s.json()), openTelemetry(api, { template }));
    const result = await pipeline.transform(message("1"));
    assert.deepEqual([result.value, result.headers], [1, undefined]);
  }
  assert.equal(errors.seen.length, 1);
  assert.throws(() => openTelemetry(api.trace as never), /api.trace must be an object with/);
});

Deno.test("schedule has a producer span, which the waiting message carries", async () => {
  await using otel = register();
  await using nc = testConnection();
  const later = schedule(nc, "due", { waitOn: "wait", delayMs: 1000 });
  await observe(new Pipeline(later), openTelemetry(api)).transform(message());
  const span = otel.named("schedule due");
  assert.deepEqual(
    [span.kind, span.attributes["messaging.destination.name"]],
    [api.SpanKind.PRODUCER, "due"],
  );
  assert.match(nc.persisted[0].headers!.get("traceparent"), RegExp(span.spanContext().spanId));
});
