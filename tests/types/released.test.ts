// Programs that compiled before the context had a type, in shapes that the other tests lack.
import assert from "node:assert/strict";
import type { NatsConnection } from "@nats-io/nats-core";
import { z } from "zod";
import {
  type Incoming,
  type Msg,
  MutableMsg,
  Pipeline,
  type PipelineFn,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import { persist, type PersistOptions } from "@msgpipe/msgpipe/jetstream";
import { metrics, observe } from "@msgpipe/msgpipe/observe";
import { run, type Runner, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { message } from "../support/basics.ts";

type Order = { qty: number };

function parsing<T>(schema: z.ZodType<T>, use: (value: T) => void): Pipeline<unknown, T[]> {
  return new Pipeline(
    s.json(schema),
    s.tap((value) => use(value)),
    s.guard(() => true),
    s.when((value) => !!value, s.tap((value) => use(value))),
    s.retry(s.filter((value) => !!value)),
    s.broadcast(s.tap((value) => use(value))),
    s.recover(s.tap((value) => use(value)), (_, msg) => msg),
    s.route({ ">": s.tap((value) => use(value)) }),
    s.map((value) => [value]),
  );
}

Deno.test("a function that is generic in the value builds a pipeline", async () => {
  const used: number[] = [];
  const { value } = await parsing(z.number(), (n) => used.push(n)).transform(message("7"));
  assert.deepEqual([value, used.length], [[7], 5]);
});

export function generic<T>(nc: NatsConnection, use: (value: T) => void, inner: Pipeline<T, T>) {
  const annotated: Pipeline<T, T> = new Pipeline(s.tap((v) => use(v)), s.maxBytes(1), inner);
  const inferred = new Pipeline(s.tap((v: T) => use(v)), s.tap((v) => use(v)));
  const sync: SyncPipeline<T, T> = new SyncPipeline(s.tap((v: T) => use(v)));
  const step: PipelineFn<MutableMsg<T>, MutableMsg<T>> = s.tap(use);
  const all: Pipeline<T, T>[] = [
    annotated,
    inferred,
    inferred.pipe(step).pipe(s.tap((v) => use(v))),
    observe(inner, metrics()),
    new Pipeline(
      step,
      sync,
      persist(nc, (v) => `${v}`),
      s.batch(([m]) => use(m.value), { size: 1 }),
    ),
    new Pipeline(inner, s.each((v) => [v], s.tap((v) => use(v))), s.dedupe(inner)),
  ];
  return [all, run([] as { value: T }[], new Pipeline(s.tap((v) => use(v))))];
}

export function ordinary(nc: NatsConnection, steps: PipelineFn[], json = s.json<Order>()) {
  const tagged = (msg: MutableMsg<Order>) => Object.assign(msg, { tag: "a" });
  const throws = (): never => assert.fail();
  let growing: Pipeline = new Pipeline();
  for (const step of steps) growing = growing.pipe(step);
  let routed = new Pipeline(s.route({ "a.:id": s.text() }));
  routed = new Pipeline(s.text());
  let logged = s.tap(() => {})(new MutableMsg());
  logged = new MutableMsg();
  const table: Record<string, PipelineFn<MutableMsg>> = { a: json };
  const wanted: Pipeline<Order, number> = new Pipeline(s.map((order) => order.qty));
  return [
    [growing, routed, logged, wanted],
    new Pipeline(json, tagged, (msg) => (msg.tag.trim(), msg)),
    new Pipeline(json, s.map(throws), throws),
    new Pipeline(json, s.map<Order, number>((order) => order.qty), s.tap((n) => n.toFixed())),
    new Pipeline(s.route(table), s.when(() => true, new Pipeline(...steps))),
    new Pipeline(
      async (msg: Msg) => await MutableMsg.fromMsg(msg),
      (msg) => ({ ...msg, subject: "a", data: msg.data }),
    ),
    new Pipeline(
      (msg) => (msg.context = { a: 1 }, msg.context.b = 2, msg),
      s.tap((_, m) => delete m.context.a),
    ),
    new Pipeline(
      s.route({ ":id": s.tap((_, m) => (m.context.params as Record<string, string>).x) }),
    ),
    new Pipeline(s.json<ReturnType<typeof JSON.parse>>(), s.tap(() => {}), s.map((any) => any.x)),
    serve(nc, new Pipeline(s.tap(() => {}), s.json(), s.map((value) => value)), { subject: "a" }),
    new SyncPipeline(...[json, s.text()], s.maxBytes(1)),
  ];
}

export async function reflected<M extends Msg>(thing: unknown, step: (msg: M) => M, msg: M) {
  const args: ConstructorParameters<typeof Pipeline> = [s.text(), (msg) => msg];
  const made: InstanceType<typeof Pipeline> = new Pipeline(...args);
  const around = <I extends Msg, O extends Msg>(inner: PipelineFn<I, O>) => s.retry(inner);
  const over = <T, U>(inner: PipelineFn<MutableMsg<T>, MutableMsg<U>>): Pipeline<T, U> =>
    new Pipeline(s.maxBytes(1), s.retry(inner));
  const longer = <A, B, C>(first: Pipeline<A, B>, fn: (value: B) => C[]): Pipeline<A, C[]> =>
    first.pipe(s.map(fn));
  if (thing instanceof Pipeline) (await thing.transform(msg)).respond();
  if (thing instanceof SyncPipeline) thing.transform(msg).isError satisfies boolean;
  if (thing instanceof MutableMsg) thing.context.anything;
  return [made, around(step)(msg), over, longer];
}

export function declaredOptions<T>(nc: NatsConnection, subjectOf: (value: T) => string) {
  const options: s.RequestStepOptions = { timeoutMs: 100 };
  const signed = s.request(nc, "a", { headers: (_: Order, msg) => ({ Qty: msg.value.qty }) });
  // @ts-expect-error what the options ask of the value is still checked
  new Pipeline(s.text(), signed);
  return [
    new Pipeline(s.json<Order>(), s.request(nc, (order) => `qty.${order.qty}`, options)),
    new Pipeline(s.json<Order>(), signed),
    new Pipeline(s.json<T>(), s.request(nc, (value) => subjectOf(value), options)),
    s.request(nc, (order) => `qty.${order.qty}`, { headers: (_: Order) => ({}) }),
  ];
}

export function counted({ stats }: Runner) {
  const { state, ...counts } = stats;
  // @ts-expect-error the other fields keep their types
  stats.outage satisfies number;
  return [state, counts satisfies Record<string, number>, counts.partitions?.length];
}

export function rewritten(log = s.tap(() => {})) {
  return [
    new Pipeline(s.json<Order>(), log, (msg) => (msg.value = `${msg.value.qty}`, msg)),
    // @ts-expect-error a tap that is built in place knows the value's type, and so keeps it
    new Pipeline(s.json<Order>(), s.tap(() => {}), (msg) => (msg.value = "text", msg)),
  ];
}

// The forms that docs/upgrading.md gives for code that does not compile any more.
export const looseParams = s.route({
  ":id": s.tap((_, msg: MutableMsg) => {
    (msg.context.params as { region: string }).region;
    delete msg.context.params;
  }),
});

export function advised(nc: NatsConnection, options: Omit<PersistOptions, "id" | "headers">) {
  const annotated: Pipeline<Order, Order> = new Pipeline(
    s.tap((order) => order.qty),
    (msg) => (msg.value.qty, msg),
  );
  const save: PipelineFn = persist(nc, "a", options);
  const limit: (options: s.RateLimitOptions) => PipelineFn = () => (msg) => msg;
  class Traced<T, C> extends MutableMsg<T, C> {
    static override fromMsg<T, C>(source: Incoming | MutableMsg<T, C>): Traced<T, C> {
      return new Traced(source);
    }
  }
  return [annotated, save, limit, Traced];
}
