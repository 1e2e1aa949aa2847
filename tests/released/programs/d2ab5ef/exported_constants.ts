import type { NatsConnection } from "@nats-io/nats-core";
import {
  type Msg,
  type MutableMsg,
  Pipeline,
  type PipelineFn,
  type Pipelines,
  SyncPipeline,
  type SyncPipelineFn,
  type SyncPipelines,
} from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { csv } from "@msgpipe/msgpipe/csv";
import {
  type ConsumeOptions,
  type DeadLetter,
  persist,
  type PersistOptions,
} from "@msgpipe/msgpipe/jetstream";
import { logger, observe, type Outcome } from "@msgpipe/msgpipe/observe";
import type { Item, run, Runner, RunnerStats } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";

declare const nc: NatsConnection;
type Order = { qty: number };

// Steps that are built apart, and then used by another module.
export const parse = s.json<Order>();
export const log = s.tap(() => {});
export const positive = s.filter((order: Order) => order.qty > 0);
export const price = s.map((order: Order) => order.qty * 250);
export const save = persist(nc, (order: Order) => `qty.${order.qty}`);
export const rows = s.each(csv(), s.tap((row) => row.name));
export const pricing = new Pipeline(parse, positive, save, price);
export const logging = new Pipeline(parse, log);
export const asUnknown: Pipeline<unknown, unknown> = logging;
// @ts-expect-error breaks: keeps the value's type
export const looser = new Pipeline(parse, log, s.map((value) => value as string));
export const table = { parse, log, price } satisfies Record<string, PipelineFn<never>>;

export const asStep: PipelineFn<MutableMsg, MutableMsg<number>> = pricing;
export const asPipelines: Pipelines = pricing;
export const asSyncPipelines: SyncPipelines = new SyncPipeline(parse);
export const asSyncStep: SyncPipelineFn<MutableMsg<Order>, Msg> = positive;
export const list: Pipeline[] = [pricing, logging, await loadPipeline("")];
export const rebuilt = new Pipeline(...pricing.steps as PipelineFn[]);

// Options that are declared once, with our types.
export const saveOptions: PersistOptions = { timeoutMs: 100 };
export const keyedSave: PersistOptions<Order> = { id: (order) => order.qty };
export const publishOptions: s.PublishStepOptions = { allowSameSubject: true };
export const requestOptions: s.RequestStepOptions = { timeoutMs: 100 };
export const limitOptions: s.RateLimitOptions = { limit: 1, perMs: 1 };
export const eachOptions: s.EachOptions = { onError: (_, part) => part.subject };
export const dedupeOptions: s.DedupeOptions = { ttlMs: 1 };
export const fixedSave: Omit<PersistOptions, "id"> = { timeoutMs: 100 };
// @ts-expect-error breaks: `Omit<PersistOptions, "id">`
export const plainSave: PipelineFn = persist(nc, "a", fixedSave);
export const configured: Pipeline<unknown, Order> = new Pipeline(
  parse,
  persist(nc, "a", keyedSave),
  s.publish(nc, "a", publishOptions),
  s.publish(nc, (order) => `qty.${order.qty}`, publishOptions),
  s.rateLimit(limitOptions),
  s.each((order) => [order.qty], s.tap((qty) => qty.toFixed()), eachOptions),
  s.dedupe(positive, dedupeOptions),
);
new Pipeline(parse, persist(nc, "a", saveOptions));
new Pipeline(parse, s.request(nc, (order) => `qty.${order.qty}`, requestOptions));

// Types that are derived from ours.
export type OutputOf<P> = P extends Pipeline<infer _In, infer Out> ? Out : never;
export const cents: OutputOf<typeof pricing> = 250;
export type ValueOf<M> = M extends MutableMsg<infer T> ? T : never;
export const order: ValueOf<ReturnType<typeof positive>> = { qty: 1 };
export const priced = (msg: Awaited<ReturnType<typeof pricing.transform>>): number => msg.value;
export const limit: Parameters<typeof s.rateLimit>[0] = { limit: 1, perMs: 1 };
export const limiter: ReturnType<typeof s.rateLimit> = s.rateLimit(limit);
export const publishing = (...args: Parameters<typeof s.publish>) => s.publish(...args);
// @ts-expect-error breaks: derived from one of our signatures
export const publishWith: Parameters<typeof s.publish>[2] = { allowSameSubject: true };
export const persisting = (...args: Parameters<typeof persist>) => persist(...args);
export const requesting = (...args: Parameters<typeof s.request>) => s.request(...args);
export const watched = (pipeline: Parameters<typeof observe>[0]): ReturnType<typeof observe> =>
  observe(pipeline.pipe(log), logger());
export const source: Parameters<typeof run>[0] = [] as Item[];
// @ts-expect-error breaks: `keyof Runner["stats"]`
export const statKey = (key: keyof Runner["stats"]): keyof RunnerStats => key;

// Tables with an entry for each member of one of our types.
export const colours: Record<Outcome, string> = { ok: "", dropped: "", rejected: "", failed: "" };
export const healthy: Record<RunnerStats["state"], boolean> = {
  running: true,
  paused: true,
  reconnecting: false,
  stopping: false,
  stopped: false,
  failed: false,
};
// @ts-expect-error breaks: names every option or every field
export const labels: Record<keyof RunnerStats, string> = {
  state: "",
  received: "",
  ok: "",
  dropped: "",
  failed: "",
  retried: "",
  dead: "",
  shed: "",
  inFlight: "",
  pending: "",
};
export const defaults: Required<s.RetryOptions> = { attempts: 3, backoff: 100 };
// @ts-expect-error breaks: names every option or every field
export const allLimits: Required<s.RateLimitOptions> = { limit: 1, perMs: 1, maxPending: 1 };
export const shared: Partial<ConsumeOptions> = { attempts: 3, deadLetter: false };
export const columns: (keyof DeadLetter)[] = ["subject", "error"];
