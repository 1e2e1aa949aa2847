/** Fills the streams that the JetStream benchmarks read and write. */

import { jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { ORDER_SMALL } from "./orders.ts";

export interface Streams {
  /** Starts afresh: a new consumer `c`, no other, and an empty OUT. */
  reset(): Promise<void>;
  /** How many messages OUT holds. */
  written(): Promise<number>;
}

/** Puts `count` messages in stream IN, on the subject `in` unless `subjectOf` gives one below it. */
export async function fillStream(
  nc: NatsConnection,
  count: number,
  { payload = ORDER_SMALL, subjectOf }: { payload?: Uint8Array; subjectOf?(n: number): string } =
    {},
): Promise<Streams> {
  const jsm = await jetstreamManager(nc, { timeout: 60_000 });
  await jsm.streams.delete("IN").catch(() => {});
  await jsm.streams.add({ name: "IN", subjects: [subjectOf ? "in.>" : "in"] });
  const burst = Math.min(2000, Math.ceil(4e6 / payload.length));
  for (let n = 1; n <= count; n++) {
    const subject = subjectOf?.(n) ?? "in";
    if (n % burst && n < count) nc.publish(subject, payload);
    else await nc.request(subject, payload, { timeout: 60_000 });
  }
  return {
    async reset() {
      for (const { name } of await jsm.consumers.list("IN").next()) {
        await jsm.consumers.delete("IN", name);
      }
      for (const name of ["OUT", "KV_leases"]) await jsm.streams.delete(name).catch(() => {});
      await jsm.streams.add({ name: "OUT", subjects: ["out"] });
      await jsm.consumers.add("IN", {
        durable_name: "c",
        ack_policy: "explicit",
        max_ack_pending: -1,
      });
    },
    written: async () => (await jsm.streams.info("OUT")).state.messages,
  };
}
