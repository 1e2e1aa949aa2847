// The compiler does the checking: `deno test` fails if a type or an expected error is not as stated.
import assert from "node:assert/strict";
import { type Msg, MutableMsg, Pipeline, type PipelineFn, SyncPipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { metrics, observe } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { message } from "../support/basics.ts";

type Order = { qty: number };
type SignedIn = { user: { id: string } };

const plain = (msg: Msg): Msg => msg;
const signIn = s.provide("user", (_, msg) => ({ id: msg.subject }));
const anybody = s.guard((_, msg) => msg.subject !== "");
const onlyAda = s.guard((_, msg: MutableMsg<unknown, SignedIn>) => msg.context.user.id === "ada");
const quantity = s.map((order: Order) => order.qty);
const order = () => message(`{"qty":2}`, { subject: "ada" });

Deno.test("a provided entry keeps its type past steps that know nothing of it", async () => {
  const pipeline = new Pipeline(
    s.provide("user", (_, msg) => Promise.resolve({ id: msg.subject })),
    plain,
    anybody,
    onlyAda,
    s.gzip(),
    s.gunzip(),
    s.json<Order>(),
    new Pipeline(quantity),
    s.provide("twice", (qty, msg) => msg.context.user.id.repeat(qty)),
  ).pipe(s.maxBytes(9)).pipe(s.map((qty, { context }) => context.twice.toUpperCase() + qty));
  const { value, context } = await observe(pipeline, metrics()).transform(order());
  assert.deepEqual([value.trim(), context.user.id.trim()], ["ADAADA2", "ada"]);
});

Deno.test("every callback and wrapper sees the typed context", async () => {
  await using nc = testConnection();
  nc.answer("ask.ada", () => 1);
  const seen = new Set<string>();
  const see = (msg: { context: SignedIn }) => (seen.add(msg.context.user.id), msg.context.user.id);
  const look = new Pipeline(signIn, s.json<Order>());
  const direct = { execute: <T>(work: () => Promise<T>) => work() };
  await look
    .pipe(s.filter((_, m) => see(m)))
    .pipe(s.filter((o, m): o is Order => o.qty > 0 && !!see(m)))
    .pipe(s.setHeader("A", (_, m) => see(m)))
    .pipe(s.setSubject((_, m) => see(m)))
    .pipe(s.when((_, m) => see(m), s.tap((_, m) => see(m)), s.tap((_, m) => see(m))))
    .pipe(s.retry(s.timeout(s.policy(direct, s.named("a", s.tap((_, m) => see(m)))), 9000)))
    .pipe(s.recover(s.tap((_, m) => see(m)), (_, m) => (see(m), m)))
    .pipe(s.dedupe(s.tap((_, m) => see(m)), { key: (o, m) => see(m) + o.qty }))
    .pipe(s.each((_, m) => [see(m)], s.tap((_, m) => see(m)), { onError: (_, m) => see(m) }))
    .pipe(s.each(s.lines(), s.tap((_, m) => see(m))))
    .pipe(s.broadcast(s.tap((_, m) => see(m)), onlyAda))
    .pipe(s.batch(([m]) => see(m), { size: 1 }))
    .pipe(s.publish(nc, (_, m) => `to.${see(m)}`))
    .pipe(s.publish(nc, "to", { headers: (_, m) => ({ By: see(m) }) }))
    .pipe(persist(nc, (_, m) => see(m), { id: (o, m) => see(m) + o.qty }))
    .pipe(s.scan((sum, o, m) => sum + o.qty + see(m).length, 0))
    .pipe(s.gather({ a: (_, m) => see(m), b: { needs: ["a"], run: (_, m) => see(m) } }))
    .pipe(s.request(nc, (_, m) => `ask.${see(m)}`, { headers: (_, m) => ({ By: see(m) }) }))
    .pipe(s.tap((_, m) => see(m)))
    .transform(order());
  assert.deepEqual([[...seen], nc.published.length], [["ada"], 2]);
});

Deno.test("route gives each step the params of its pattern, and of the routes around it", async () => {
  const routes = new Pipeline(
    signIn,
    s.json<Order>(),
    s.route({
      "a.:id": s.map((o, { context }) => context.params.id.repeat(o.qty) + context.user.id),
      "b.:x.*": new Pipeline(s.text(), s.map((_, msg) => msg.context.params.x)),
      "c.:x.>": s.retry(s.route({
        "c.*.:y": s.map((_, { context: { params } }) => params.x + params.y),
      })),
      // @ts-expect-error the pattern has no such param
      "d.:id": s.map((_, msg) => `${msg.context.params.di}`),
    }),
  );
  const values = ["a.1", "b.2.z", "c.3.4"].map(async (subject) =>
    (await routes.transform(message(`{"qty":2}`, { subject }))).value.trim()
  );
  assert.deepEqual(await Promise.all(values), ["11a.1", "2", "34"]);
});

Deno.test("a step built apart that ignores the value keeps its type", async () => {
  const log = s.retry(s.named("log", s.tap(() => {})));
  const pipeline = new Pipeline(
    s.json<Order>(),
    anybody,
    signIn,
    log,
    s.when(() => true, onlyAda),
    s.route({ ">": anybody }),
    quantity,
  ).pipe(anybody);
  assert.equal((await pipeline.transform(order())).value.toFixed(1), "2.0");
});

Deno.test("nor does it hide the types from the steps beside it", async () => {
  const pipeline = new Pipeline(
    s.provide("limit", () => 5),
    signIn,
    s.json<Order>(),
    s.when((order, msg) => order.qty < msg.context.limit, onlyAda),
    s.broadcast(onlyAda, s.tap((order, msg) => order.qty + msg.context.limit)),
    s.recover(anybody, (_, msg) => (msg.value.qty.toFixed(msg.context.limit), msg)),
    s.route({
      ":name": new Pipeline(onlyAda, s.map((order, msg) => msg.context.params.name + order.qty)),
    }),
  );
  assert.equal((await pipeline.transform(order())).value.trim(), "ada2");
});

export function refused(nc: ReturnType<typeof testConnection>, msg: Msg) {
  // @ts-expect-error nothing provides the user
  new Pipeline(s.json<Order>(), onlyAda);
  // @ts-expect-error it is provided too late
  new Pipeline(s.maxBytes(1), onlyAda, signIn);
  // @ts-expect-error it has another type
  new Pipeline(s.provide("user", () => 1), anybody, onlyAda);
  // @ts-expect-error only one branch provides it
  new Pipeline(s.when(() => true, signIn), onlyAda);
  // @ts-expect-error a part's context stays with the part
  new Pipeline(s.each(s.lines(), signIn), onlyAda);
  // @ts-expect-error nor inside a wrapper
  new Pipeline(s.text(), s.retry(s.route({ a: onlyAda })));
  // @ts-expect-error a runner provides nothing
  serve(nc, new Pipeline(onlyAda), { subject: "a" });
  // @ts-expect-error nor does a message that has just arrived
  new Pipeline(onlyAda).transform(msg);
  // @ts-expect-error an async provider
  new SyncPipeline(s.provide("user", () => Promise.resolve(1)));
  // @ts-expect-error a route must return a message
  s.route({ a: () => 1 });
}

export function accepted(either: boolean, untyped: ReturnType<typeof JSON.parse>) {
  const part: Pipeline<unknown, number, SignedIn> = new Pipeline(
    s.json<Order>(),
    onlyAda,
    quantity,
  );
  const routes: PipelineFn<MutableMsg<unknown, SignedIn>> = s.route({ a: onlyAda, b: part });
  const wider: Pipeline = new Pipeline(signIn);
  const [text, json] = [s.text(), s.json<Order>()];
  const mixed = [text, json, s.gzip(), s.maxBytes(1)];
  class OfOrders extends Pipeline<Order> {}
  return [
    new Pipeline(signIn, routes, wider),
    new Pipeline(s.when(() => either, signIn, s.retry(signIn)), onlyAda),
    new Pipeline(s.json(), quantity),
    new Pipeline(either ? text : json, (msg) => msg, s.tap((_, msg) => msg.subject)),
    new Pipeline(s.json(), ...mixed, (msg) => msg),
    new Pipeline(text, text, text, text, text, text, text, text, text, text, text, text, (m) => m),
    new Pipeline(untyped, s.tap((_, msg) => msg.context.anything)),
    new Pipeline(s.route({ ":id": s.map((_, m) => (m.context.params as { id: "a" }).id) })),
    new OfOrders(s.tap((order) => order.qty)),
    new MutableMsg().context.anything,
  ];
}
