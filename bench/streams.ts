/** Fills the streams that the JetStream benchmarks read and write. */

import { jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { ORDER_SMALL } from "./orders.ts";

/** Puts `count` orders in stream IN. Returns a way to start afresh: consumer `c`, and an empty OUT. */
export async function fillStream(nc: NatsConnection, count: number) {
  const jsm = await jetstreamManager(nc, { timeout: 60_000 });
  await jsm.streams.delete("IN").catch(() => {});
  await jsm.streams.add({ name: "IN", subjects: ["in"] });
  for (let i = 1; i <= count; i++) {
    if (i % 2000 && i < count) nc.publish("in", ORDER_SMALL);
    else await nc.request("in", ORDER_SMALL, { timeout: 60_000 });
  }
  return {
    async reset(): Promise<void> {
      await jsm.consumers.delete("IN", "c").catch(() => {});
      await jsm.streams.delete("OUT").catch(() => {});
      await jsm.streams.add({ name: "OUT", subjects: ["out"] });
      await jsm.consumers.add("IN", {
        durable_name: "c",
        ack_policy: "explicit",
        max_ack_pending: -1,
      });
    },
    written: async (): Promise<number> => (await jsm.streams.info("OUT")).state.messages,
  };
}
