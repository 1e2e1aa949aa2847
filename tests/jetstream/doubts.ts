/** What the tests of outages, lost links and removed messages share. */

import type { KV } from "@nats-io/kv";
import type { ObjectStore } from "@nats-io/obj";
import { aggregate } from "@msgpipe/msgpipe/jetstream";
import { dedupe, offload, once, rateLimit, restore, tap } from "@msgpipe/msgpipe/steps";
import { until } from "../support/basics.ts";
import type { Streams } from "./streams.ts";

export type Step = Parameters<Streams["start"]>[0];

/** The error of a dependency that is down. */
export class Down extends Error {}
export const isDown = (error: unknown) => error instanceof Down;

/** For how long a fault or a step lasts. To wait for a result, use `until`. */
export const lasting = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

export const numbered = (name: string, count: number) =>
  Array.from({ length: count }, (_, at) => `${name}${at}`);

/** The reports that have this code. */
export const reported = (t: Pick<Streams, "errors">, code: string) =>
  t.errors.filter((error) => Reflect.get(error, "code") === code);

/** Takes the consumer's next messages and answers none, as a worker that crashes does. */
export async function takeUnanswered(t: Pick<Streams, "js">, durable: string, count: number) {
  const consumer = await t.js.consumers.get("IN", durable);
  const taken = await Array.fromAsync(await consumer.fetch({ max_messages: count }));
  await until(async () => (await consumer.info()).num_ack_pending >= count);
  return taken;
}

const key = () => "one";
export const STEPS_WITH_A_STORE: Record<string, (store: KV, files: ObjectStore) => Step> = {
  dedupe: (store) => dedupe(tap(() => {}), { store, name: "d", key }),
  once: (store) => once("call", () => 1, { store, key }),
  rateLimit: (store) => rateLimit({ limit: 100, perMs: 1000, store, name: "r" }),
  aggregate: (store) => aggregate((count) => count + 1, 0, { store, name: "a", key }),
  offload: (_, store) => offload({ store, overBytes: 0 }),
  restore: (_, store) => restore({ store }),
};
