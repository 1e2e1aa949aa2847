import type { NatsConnection } from "@nats-io/nats-core";
import { type Msg, MutableMsg, Pipeline, type PipelineFn, SyncPipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { logger, metrics, observe } from "@msgpipe/msgpipe/observe";
import { type RunnerStats, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";

declare const nc: NatsConnection;
declare const plain: PipelineFn;
declare const known: RunnerStats;
type Order = { qty: number };

export let pipeline = new Pipeline(s.json<Order>());
pipeline = pipeline.pipe(s.tap((order) => order.qty));
pipeline = pipeline.pipe(s.maxBytes(1));
pipeline = observe(pipeline, logger());
pipeline = new Pipeline(s.json<Order>(), s.filter((order) => order.qty > 0));

export let empty = new Pipeline();
empty = empty.pipe(plain);
empty = new Pipeline(s.json());
empty = new Pipeline(plain, plain);

export let sync = new SyncPipeline(s.text());
sync = sync.pipe(s.map((text) => text.trim()));

export let routed = new Pipeline(s.route({ "a.:id": s.tap(() => {}) }));
routed = new Pipeline(plain);

export let step = s.tap((order: Order) => void order.qty);
step = (msg) => msg;
step = s.map((order: Order) => ({ qty: order.qty + 1 }));
step = s.timeout(step, 100);

export let later = s.batch<Order>(() => {}, { size: 1 });
later = s.retry(later);
later = persist(nc, (order: Order) => `qty.${order.qty}`);
later = (msg) => Promise.resolve(msg);

export let branch = s.when((order: Order) => order.qty > 0, step);
branch = step;

export const steps = [s.tap(() => {})];
steps.push(s.maxBytes(1), s.json(), (msg) => msg);

export let result = await pipeline.transform(new MutableMsg());
result = new MutableMsg<Order>();
result = step(result);
result = await pipeline(result);

export let anyMessage: Msg = result;
anyMessage = await plain(anyMessage);

export let stats = serve(nc, plain, { subject: "a" }).stats;
stats = known;
stats = { ...stats, ok: 0 };
stats = metrics().snapshot().runners[0];

// The rest of the stats were all numbers.
const { state: _, ...counts } = stats;
export const numbers: Record<string, number> = counts;
export const sum: number = Object.values(counts).reduce((a, b) => a + b, 0);
const { state: __, ...knownCounts } = known;
// @ts-expect-error breaks: fields of `RunnerStats` are not all numbers
export const knownNumbers: Record<string, number> = knownCounts;
// @ts-expect-error breaks: fields of `RunnerStats` are not all numbers
export const read = (name: Exclude<keyof RunnerStats, "state">): number => known[name];
export const readLive = (name: keyof typeof counts): number => counts[name];

// A step may give the value and the context another shape.
const log = s.tap(() => {});
new Pipeline(s.json<Order>(), log, (msg) => (msg.value = "text", msg));
s.route({
  ":id": s.tap((_, msg) => {
    msg.context.params as Record<string, string>;
    // @ts-expect-error breaks: `context.params`
    msg.context.params as { region: string };
    // @ts-expect-error breaks: `context.params`
    msg.context.params = { region: "eu" };
    // @ts-expect-error breaks: `context.params`
    delete msg.context.params;
  }),
});
