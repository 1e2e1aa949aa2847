// The compiler does the checking: `deno test` fails if a type or an expected error is not as stated.
import assert from "node:assert/strict";
import type { JsMsg } from "@nats-io/jetstream";
import type { KV } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import type { ServiceMsg } from "@nats-io/services";
import type { Msg as OldMsg } from "nats.ws";
import { type } from "arktype";
import * as v from "valibot";
import { z } from "zod";
import {
  type Msg,
  MutableMsg,
  Pipeline,
  type PipelineFn,
  type Pipelines,
  SyncPipeline,
  type SyncPipelines,
} from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { run, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { message } from "./support/basics.ts";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends (<T>() => T extends B ? 1 : 2) ? true
  : false;
type Out<P> = P extends { transform(m: never): infer R }
  ? Awaited<R> extends MutableMsg<infer T> ? T : never
  : never;
const yields =
  <T>() => <P>(pipeline: P & (Same<Out<P>, T> extends true ? unknown : { got: Out<P> })): P =>
    pipeline;

type Order = { qty: number };
const Order = z.object({ qty: z.number() });
const plain = (m: Msg): Msg => m;

Deno.test("types flow through twelve steps and on through pipe", async () => {
  const apart = s.maxBytes(100);
  const twelve = new Pipeline(
    s.json(Order),
    apart,
    s.map((order) => order.qty),
    s.filter((qty) => qty > 0),
    s.map((qty) => Promise.resolve(`${qty}`)),
    s.setHeader("Qty", (qty) => qty.trim()),
    s.retry(s.map((text) => text.length)),
    s.timeout(s.tap((n) => n.toFixed()), 100),
    s.retry(s.setHeader("A", "b")),
    new Pipeline(s.map((n: number) => [n])),
    s.each(s.items(), s.tap((n) => n.toFixed())),
    s.scan((sum, list) => sum + list[0], 0),
  );
  yields<number>()(twelve);
  const longer = yields<boolean>()(twelve.pipe(apart).pipe(s.map((n) => n > 1)));
  assert.equal((await longer.transform(message('{"qty":12}'))).value, true);
});

Deno.test("steps and schemas give the types that they promise", async () => {
  yields<unknown>()(new Pipeline());
  yields<unknown>()(new Pipeline(s.json(Order), plain));
  yields<unknown>()(new Pipeline(...[plain, plain] as PipelineFn[]));
  yields<Order>()(new Pipeline(s.json(v.object({ qty: v.number() }))));
  yields<Order>()(new Pipeline(s.json(type({ qty: "number" }))));
  yields<Order>()(new Pipeline(s.json(Order), s.when((o) => o.qty > 1, s.setHeader("A", "b"))));
  yields<Order | number>()(
    new Pipeline(s.json(Order), s.when((o) => o.qty > 1, s.map((o) => o.qty))),
  );
  yields<Order | number>()(
    new Pipeline(
      s.json(Order),
      s.route({ a: s.map((o) => Promise.resolve(o.qty)), b: s.maxBytes(1) }),
    ),
  );
  yields<Order | number>()(
    new Pipeline(s.json(Order), s.recover(s.map((o) => o.qty), (_, msg) => msg)),
  );
  yields<Order>()(
    new Pipeline(s.json(Order), s.dedupe(s.tap((o) => o.qty), { key: (o) => o.qty })),
  );
  yields<Order>()(
    new Pipeline(
      s.json(Order),
      s.broadcast(s.tap((o) => o.qty), plain),
      s.batch((all) => all[0].value.qty, { size: 1 }),
    ),
  );
  yields<Order>()(
    new Pipeline(
      s.json(Order),
      s.each((o) => [o.qty], s.tap((n) => n.toFixed())),
      s.each(s.lines(), s.tap((l) => l.trim())),
    ),
  );
  yields<string>()(new Pipeline(s.json<string | null>(), s.filter((x) => x !== null)));
  const gathered = new Pipeline(
    s.json(Order),
    s.gather({
      a: (o) => Promise.resolve(o.qty),
      b: { needs: ["a"], run: (o, _, { a }: { a: number }) => `${a + o.qty}` },
    }),
  );
  yields<{ a: number; b: string }>()(gathered);
  assert.deepEqual((await gathered.transform(message('{"qty":2}'))).value, { a: 2, b: "4" });
});

Deno.test("a mismatched step, and an async step in a SyncPipeline, do not compile", () => {
  const wantsText = s.map((text: string) => text.length);
  // @ts-expect-error an Order is no string
  new Pipeline(s.json(Order), wantsText);
  // @ts-expect-error nor through pipe
  new Pipeline(s.json(Order)).pipe(wantsText);
  // @ts-expect-error nor inside a pipeline or a wrapper
  new Pipeline(s.json(Order), s.retry(new Pipeline(wantsText)));
  // @ts-expect-error after a plain step the value is unknown
  new Pipeline(s.text(), plain, wantsText);
  // @ts-expect-error a promise
  new SyncPipeline((m: Msg) => Promise.resolve(m));
  // @ts-expect-error an async callback
  new SyncPipeline(s.text(), s.tap(() => Promise.resolve()));
  // @ts-expect-error an async route
  new SyncPipeline(s.route({ a: plain, b: s.gzip() }));
  // @ts-expect-error an async branch
  new SyncPipeline(s.when(() => true, s.gzip()));
  // @ts-expect-error an async step to recover from
  new SyncPipeline(s.recover(s.gzip(), (_, msg) => msg));
  // @ts-expect-error an async condition
  new SyncPipeline(s.when(() => Promise.resolve(true), plain));
  // @ts-expect-error a Pipeline may be async
  new SyncPipeline(new Pipeline());
  // @ts-expect-error a need that is no task
  assert.throws(() => s.gather({ a: { needs: ["b"], run: () => 1 } }));
  const sync = new SyncPipeline(
    s.text(),
    s.map((t) => JSON.parse(t)),
    s.route({ ">": plain }),
    s.when(() => true, plain),
    new SyncPipeline(plain),
  );
  assert.equal(sync.transform(message("1")).isError, false);
});

export function accepted(nc: NatsConnection, kv: KV, all: [Msg, JsMsg, ServiceMsg, OldMsg]) {
  const pipeline: Pipelines = new Pipeline(plain);
  const sync: SyncPipelines = new SyncPipeline(plain);
  class Mine extends Pipeline {}
  yields<Order>()(
    new Pipeline(
      s.json(Order),
      s.retry(persist(nc, "a")),
      persist(nc, (o) => `a.${o.qty}`),
      persist(nc, "a", { id: (o) => `${o.qty}` }),
      s.publish(nc, (o) => `a.${o.qty}`),
      s.dedupe(s.publish(nc), { store: kv, name: "a" }),
      s.when((o) => o.qty > 1, persist(nc, "a")),
      s.recover(persist(nc, "a"), (_, msg) => msg),
      s.setHeader("Version", 2),
    ),
  );
  serve(nc, new Pipeline(s.json(Order)), { subject: "a" });
  run([{ value: 1 }], new Pipeline(s.map((n) => n + 1)), { key: (msg) => msg.value });
  return [
    pipeline,
    sync,
    new Mine(plain),
    all.map((m) => [new Pipeline().transform(m), MutableMsg.fromMsg(m)]),
  ];
}
