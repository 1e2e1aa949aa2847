import assert from "node:assert/strict";
import { Svcm } from "@nats-io/services";
import * as otel from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import * as sdk from "@opentelemetry/sdk-trace-base";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { CallError, type Client, client, type Contract } from "@msgpipe/msgpipe/contract";
import { observe, openTelemetry } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, gate, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { EU, shop, shopService } from "./shop.ts";

const PRICE = "shop.:region.price";
const TEA = { item: "tea" };
const quiet = { subject: shop.subjects, onError() {} };

async function failure(call: Promise<unknown>): Promise<string> {
  const error = await failureOf(call);
  assert.ok(error instanceof CallError, `${error}`);
  return `${error.code} ${error.message}`;
}

Deno.test("it calls a micro service, and gives each failure its code", async () => {
  await using t = await setUp();
  const api = client(t.nc, shop);
  const ask = (item: string, more = {}) => api.call(PRICE, { item }, { ...EU, ...more });
  assert.match(await failure(ask("tea")), /^503 .*no responders/);

  const service = await new Svcm(t.nc as never).add({ name: "shop", version: "1.0.0" });
  const held = gate();
  service.addEndpoint("price", {
    subject: "shop.*.price",
    handler(_, msg) {
      const { item } = msg.json<{ item: string }>();
      if (item === "gone") msg.respondError(409, "out of stock");
      else if (item === "tea") msg.respond(`{"region":"eu","cents":1,"more":2}`);
      else if (item === "held") held.open();
      else if (item !== "silent") msg.respond(item);
    },
  });
  assert.deepEqual(await ask("tea"), { region: "eu", cents: 1 });
  assert.equal(await failure(ask("gone")), "409 out of stock");
  for (const reply of ["{", "", `{"cents":"1"}`]) {
    assert.match(await failure(ask(reply)), /^502 bad reply from shop.eu.price: /);
  }
  assert.match(await failure(ask("silent", { timeoutMs: 20 })), /^504 /);
  assert.match(await failure(ask("x".repeat(2 ** 20))), /^413 /);

  const cancel = new AbortController();
  const cancelled = failure(ask("held", { signal: cancel.signal, timeoutMs: 60_000 }));
  await held.opened;
  cancel.abort();
  assert.match(await cancelled, /^499 /);
  await service.stop();
  await t.nc.close();
  assert.match(await failure(ask("tea")), /^503 .*closed/);
  assert.match(await failure(api.send("shop.sold", TEA)), /^503 .*closed/);
});

Deno.test("a bad param, input, header or option is refused before anything is sent", async () => {
  await using t = await setUp();
  const seen = t.collect(">");
  const api = client(t.nc, shop);
  for (const region of ["a.b", "*", ">", "", "a b", "a\r\nPUB x 0", NaN, undefined, {}]) {
    const call = api.call(PRICE, TEA, { params: { region: region as string } });
    assert.match(await failure(call), /^400 param region must be one token/);
  }
  const cases: [Promise<unknown>, RegExp][] = [
    [api.call(PRICE, { item: "tea", qty: -1 }, EU), /^400 qty: /],
    [api.send("shop.sold", { item: 1 as never }), /^400 item: /],
    [api.send("shop.sold", TEA, { headers: { A: "b\r\nC: d" } }), /^400 /],
    [api.call(PRICE, TEA, { ...EU, timeout: 1 } as never), /^400 .*not "timeout"/],
    [api.call("shop.sold" as never, ...[] as never), /^400 the pattern must be a call/],
    [api.send("toString" as never, ...[] as never), /^400 the pattern must be an event/],
    [api.call(PRICE, TEA, { ...EU, signal: AbortSignal.abort() }), /^499 /],
  ];
  await Promise.all(cases.map(async ([call, why]) => assert.match(await failure(call), why)));
  await t.nc.flush();
  assert.deepEqual(seen, []);
});

Deno.test("a subject that the connection may not publish to is a 403", async () => {
  const user = `{ user: a, password: b, permissions: { publish: { deny: "shop.>" } } }`;
  await using t = await setUp({ config: `authorization { users: [${user}] }` }, {
    user: "a",
    pass: "b",
  });
  assert.match(await failure(client(t.nc, shop).call(PRICE, TEA, EU)), /^403 /);
});

Deno.test("outgoing and incoming steps sign and compress", async () => {
  await using t = await setUp();
  const signedIn = s.guard((_, msg) => msg.headers?.get("Authorization") === "ada");
  const pipeline = new Pipeline(signedIn, s.gunzip(), shopService().pipeline, s.gzip());
  await using _ = serve(t.nc, pipeline, quiet);
  const outgoing = new Pipeline(s.setHeader("Authorization", "ada"), s.gzip());
  const ask = (options = {}) => client(t.nc, shop, options).call(PRICE, TEA, EU);
  assert.equal((await ask({ outgoing, incoming: s.gunzip() })).cents, 250);
  assert.equal(await failure(ask()), "403 forbidden");
  const fails = (error: Error) => s.tap(() => Promise.reject(error));
  assert.equal(
    await failure(ask({ outgoing: fails(new Rejected(401, "sign in")) })),
    "401 sign in",
  );
  assert.equal(await failure(ask({ outgoing: fails(new Error("no token")) })), "500 no token");
  assert.match(await failure(ask({ outgoing, incoming: s.maxBytes(1) })), /^502 /);
});

Deno.test("a dropped call and a duplicate are failures", async () => {
  await using t = await setUp();
  const once = s.dedupe(shopService().pipeline, { key: (_, msg) => msg.subject });
  await using _ = serve(t.nc, new Pipeline(s.filter((_, m) => m.data.length), once), quiet);
  const api = client(t.nc, shop);
  await api.call(PRICE, TEA, EU);
  assert.match(await failure(api.call(PRICE, TEA, EU)), /^409 /);
  assert.match(await failure(api.call("shop.reset")), /^422 /);
});

Deno.test("a persisted event waits for its stream, and not for a service that answers too", async () => {
  await using t = await setUp();
  const api = client(t.nc, shop);
  const send = (more = {}) => api.send("shop.sold", TEA, { persist: true, ...more });
  assert.match(await failure(send()), /^503 no stream stored shop.sold/);
  const { pipeline, sold } = shopService();
  await using _ = serve(t.nc, pipeline, quiet);
  assert.match(await failure(send({ timeoutMs: 50 })), /^504 /);
  await t.addStream("SOLD", { subjects: ["shop.sold"], max_msgs: 1, discard: "new" });
  await send();
  assert.match(await failure(send()), /maximum messages exceeded/);
  await until(() => sold.length === 3);
  assert.equal((await t.stored("SOLD")).length, 1);
});

Deno.test("the service's span is a child of the one that is active at the call", async () => {
  await using t = await setUp();
  const exporter = new sdk.InMemorySpanExporter();
  const spanProcessors = [new sdk.SimpleSpanProcessor(exporter)];
  const provider = new sdk.BasicTracerProvider({ spanProcessors });
  otel.trace.setGlobalTracerProvider(provider);
  otel.context.setGlobalContextManager(new AsyncLocalStorageContextManager());
  otel.propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  try {
    await using _ = serve(t.nc, observe(shopService().pipeline, openTelemetry(otel)), quiet);
    const api = client(t.nc, shop, { openTelemetry: otel });
    const click = await otel.trace.getTracer("page").startActiveSpan("click", async (span) => {
      await api.call(PRICE, TEA, EU);
      return span.spanContext();
    });
    const served = exporter.getFinishedSpans().find(({ name }) => name === "process");
    assert.equal(served?.parentSpanContext?.spanId, click.spanId);
  } finally {
    await provider.shutdown();
    for (const part of [otel.trace, otel.context, otel.propagation]) part.disable();
  }
});

export async function types(api: Client<typeof shop>) {
  (await api.call(PRICE, TEA, EU)).cents satisfies number;
  await api.call("shop.reset") satisfies undefined;
  // @ts-expect-error no such field
  (await api.call(PRICE, TEA, EU)).margin;
  // @ts-expect-error the params are missing
  api.call(PRICE, TEA);
  // @ts-expect-error another param
  api.call(PRICE, TEA, { params: { country: "eu" } });
  // @ts-expect-error the wrong input
  api.call(PRICE, { qty: 1 }, EU);
  // @ts-expect-error an event is sent
  api.call("shop.sold", TEA);
  // @ts-expect-error a call is called
  api.send("shop.reset");
}

/** A released program may extend the client's type for any contract. */
export interface Named<Of extends Contract> extends Client<Of> {
  name: string;
}
export const asClient = <Of extends Contract>(
  ...given: Parameters<typeof client<Of>>
): Client<Of> => client(...given);
