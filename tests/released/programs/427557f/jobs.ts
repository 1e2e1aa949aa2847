// The job steps and the stats in generic functions, reassigned variables, constants and test doubles.

import type { NatsConnection } from "@nats-io/nats-core";
import { type MutableMsg, Pipeline, type PipelineFn } from "@msgpipe/msgpipe";
import {
  aggregate,
  type AggregateOptions,
  type Bucket,
  type Connection,
  type DeliveryInfo,
  infoOf,
  type OutageOptions,
  schedule,
  type ScheduleOptions,
} from "@msgpipe/msgpipe/jetstream";
import { logger, observe } from "@msgpipe/msgpipe/observe";
import { run, type Runner } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection, testStore } from "@msgpipe/msgpipe/testing";

declare const nc: NatsConnection;
declare const runner: Runner;
type Order = { id: string; qty: number };

export class FakeBucket implements Bucket {
  get = () => Promise.resolve(null);
  create = () => Promise.resolve(1);
  update = () => Promise.resolve(1);
  put = () => Promise.resolve(1);
}
export let store = testStore();
store = new FakeBucket();

export const objects: s.ObjectStore = {
  info: () => Promise.resolve({ deleted: false, digest: "", mtime: "", nuid: "" }),
  get: () =>
    Promise.resolve({
      info: { size: 0, nuid: "" },
      data: new ReadableStream(),
      error: Promise.resolve(),
    }),
  putBlob: () => Promise.resolve(),
  status: () => Promise.resolve({ ttl: 0 }),
};

export let connection: Connection = nc;
connection = testConnection();
export const version: string | undefined = connection.info?.version;
export const viaConnection = (given: Connection) => {
  given.publish("a", "text", { reply: "b" });
  given.subscribe("a", {
    callback: (_, msg) => msg.respond(msg.string(), { headers: msg.headers }),
  });
  return given.request("a", "text", { timeout: 100 });
};

export function counting<T>(
  options: AggregateOptions<T>,
): PipelineFn<MutableMsg<T>, MutableMsg<number>> {
  return aggregate((count) => count + 1, 0, options);
}

export function delayed<T, C>(
  options: ScheduleOptions<T, C>,
): PipelineFn<MutableMsg<T, C>, MutableMsg<T>> {
  return schedule(nc, "due", options);
}

export function limited<T>(
  first: Pipeline<unknown, T>,
  options: s.KeyedRateLimitOptions<T>,
): typeof first {
  return first.pipe(s.rateLimit(options));
}

export function charging<T>(options: s.OnceOptions<T>, charge: (value: T) => Promise<number>) {
  return s.once("charge", charge, options);
}

const key = (order: Order) => order.id;
export const pipeline: Pipeline<unknown, number, unknown, { charge: number }> = new Pipeline(
  s.restore({ store: objects }),
  s.json<Order>(),
  charging({ store, key }, (order) => Promise.resolve(order.qty)),
  delayed({ waitOn: "wait", delayMs: 100, key }),
  counting({ store, name: "orders", key }),
);
export const observed: typeof pipeline = observe(pipeline, logger());

export const outage: OutageOptions = {
  isDown: (error) => error instanceof TypeError,
  scope: (msg) => msg.subject,
  store,
};
export const attempt = (msg: MutableMsg): DeliveryInfo["deliveryCount"] =>
  infoOf(msg)!.deliveryCount;
run([{ data: "a", headers: { Tenant: "a" } }], pipeline);

// Any text may index the stats. This is why a misspelt field cannot be a type error.
export const gauges = new Map<string, number>();
for (const name in runner.stats) gauges.set(name, runner.stats[name]);
export const total = ["ok", "dropped"].reduce((sum, name) => sum + runner.stats[name], 0);
export const asRecord: Record<string, unknown> = runner.stats;
