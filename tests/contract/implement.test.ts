import assert from "node:assert/strict";
import { Svcm } from "@nats-io/services";
import { type } from "arktype";
import * as v from "valibot";
import { z } from "zod";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { endpoint, serve } from "@msgpipe/msgpipe/run";
import { map, provide, tap } from "@msgpipe/msgpipe/steps";
import { once, withStreams } from "../jetstream/streams.ts";
import { message } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { EU, Order, shop, shopService } from "./shop.ts";

Deno.test("a bare request gets JSON, or the service error headers", async () => {
  await using t = await setUp();
  const errors: unknown[] = [];
  const { pipeline, sold } = shopService();
  await using _ = serve(t.nc, pipeline, { subject: shop.subjects, onError: (e) => errors.push(e) });
  async function ask(subject: string, payload: string) {
    const reply = await t.nc.request(subject, payload, { timeout: 20_000 });
    const header = (name: string) => reply.headers?.get(`Nats-Service-${name}`) ?? "";
    return `${header("Error-Code")} ${header("Error")} ${reply.string()}`.trim();
  }
  assert.equal(await ask("shop.eu.price", `{"item":"tea"}`), `{"region":"eu","cents":250}`);
  assert.match(await ask("shop.eu.price", `{"item":"tea","qty":0}`), /^400 qty: /);
  assert.match(await ask("shop.eu.price", `{`), /^400 not valid JSON/);
  assert.equal(await ask("shop.eu.price", `{"item":"gone"}`), "409 out of stock");
  assert.equal(await ask("shop.eu.price", `{"item":"broken"}`), "500 internal error");
  assert.match(`${errors.at(-1)}`, /the output of shop.:region.price breaks the contract: cents/);
  assert.deepEqual([await ask("shop.sold", `{"item":"tea"}`), sold], ["", ["tea"]]);
  assert.deepEqual([await ask("shop.reset", "ignored"), sold], ["", []]);
});

Deno.test("it works as an endpoint of a micro service", async () => {
  await using t = await setUp();
  const service = await new Svcm(t.nc as never).add({ name: "shop", version: "1.0.0" });
  await using runner = endpoint(t.nc, shopService().pipeline);
  service.addEndpoint("price", { subject: shop.subjects[0], handler: runner.handler });
  const priced = await client(t.nc, shop).call("shop.:region.price", { item: "tea", qty: 2 }, EU);
  assert.deepEqual(priced, { region: "eu", cents: 500 });
  await service.stop();
});

Deno.test("under consume, a redelivered event is stored once and a bad one is a dead letter", async () => {
  await using t = await withStreams();
  const events = contract({ "in.:kind": { input: Order } });
  const save = persist(t.nc, "out.a");
  const handlers = implement(events, { "in.:kind": save });
  const api = client(t.nc, events);
  const options = { params: { kind: "a" }, persist: true, id: "1" };
  for (const _ of [1, 2]) await api.send("in.:kind", { item: "tea" }, options);
  await t.send(`{"item":7}`);
  await using _ = await t.start(new Pipeline(handlers, save, once));
  await t.settled();
  assert.deepEqual(await t.texts("OUT"), Array(2).fill(`{"item":"tea","qty":1}`));
  const routes = (await t.stored("DEAD")).map(({ header }) => header.get("Msgpipe-Route"));
  assert.deepEqual(routes, ["in.:kind"]);
});

Deno.test("an input and an output may be undefined, if their schemas allow it", async () => {
  await using t = await setUp();
  const maybe = z.string().optional();
  const echo = contract({ echo: { input: maybe, output: maybe } });
  await using _ = serve(t.nc, implement(echo, { echo: tap(() => {}) }), { subject: "echo" });
  for (const text of ["", undefined]) {
    assert.equal(await client(t.nc, echo).call("echo", text), text);
  }
});

Deno.test("Valibot and ArkType schemas type a handler and strip its output", async () => {
  const both = contract({
    valibot: { input: v.string(), output: v.object({ size: v.number() }) },
    arktype: { input: type("string"), output: type({ "+": "delete", size: "number" }) },
  });
  const handlers = new Pipeline(implement(both, {
    valibot: map((text) => ({ size: text.length, text })),
    arktype: map((text) => ({ size: text.length, text })),
  }));
  for (const subject of both.subjects) {
    assert.equal((await handlers.transform(message(`"abc"`, { subject }))).string(), `{"size":3}`);
  }
});

Deno.test("a contract or handlers that cannot work are refused when they are built", () => {
  const one = contract({ a: { input: z.number(), output: z.string() } });
  const cases: [() => unknown, RegExp][] = [
    [() => contract({}), /one or more/],
    [() => contract({ "a.*": {} }), /wildcard/],
    [() => contract({ "a.:x": {}, "a.b": {} }), /"a.:x" and "a.b" overlap/],
    [() => contract({ ":x.:x": {} }), /a second :x/],
    [() => contract({ a: { input: {} as never } }), /a: input must be a Standard Schema/],
    [() => contract({ a: { ouput: null } as never }), /not "ouput"/],
    // @ts-expect-error a missing handler
    [() => implement(one, {}), /the handler of a must be a function/],
    // @ts-expect-error a handler too many
    [() => implement(one, { a: map(() => ""), b: map(() => "") }), /not "b"/],
    [() => implement({ a: {} } as never, {} as never), /what contract\(\) returns/],
  ];
  for (const [build, why] of cases) assert.throws(build, why);
});

export function types() {
  const one = contract({
    a: { input: z.number(), output: z.object({ kind: z.enum(["x", "y"]) }) },
  });
  type SignedIn = { user: string };
  const signIn = provide("user", () => "ada");
  const apart = implement<typeof one, SignedIn>(one, {
    a: map((n, msg) => ({ kind: msg.context.user.length > n ? "x" : "y" } as const)),
  });
  new Pipeline(signIn, apart);
  new Pipeline(
    signIn,
    implement(one, { a: map((_, m) => ({ kind: "x", by: m.context.user.trim() })) }),
  );
  // @ts-expect-error nobody signs in
  new Pipeline(tap(() => {}), apart);
  // @ts-expect-error the wrong output
  implement(one, { a: map((n) => n) });
  // @ts-expect-error no output
  implement(one, { a: tap(() => {}) });
  // @ts-expect-error the wrong input
  implement(one, { a: (msg: MutableMsg<string>) => msg as never as MutableMsg<{ kind: "x" }> });
}
