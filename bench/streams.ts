/** Fills the streams that the JetStream benchmarks read and write. */

import { type JetStreamManager, jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { ORDER_SMALL } from "./orders.ts";

export interface Streams {
  /** Starts afresh: a new consumer `c`, no other, and an empty OUT. */
  reset(): Promise<void>;
  /** How many messages OUT holds. */
  written(): Promise<number>;
}

/**
 * Replaces the stream with an empty one. On a busy disk the server can give the new stream the old
 * one's messages, which would spoil the figures, so that is an error.
 */
export async function recreateStream(
  jsm: JetStreamManager,
  name: string,
  subject: string,
): Promise<void> {
  await jsm.streams.delete(name).catch(() => {});
  const { state } = await jsm.streams.add({ name, subjects: [subject] });
  if (state.last_seq > 0) throw new Error(`${name} kept its old messages: the disk is too busy`);
}

/** Puts `count` messages in stream IN, on the subject `in` unless `subjectOf` gives one below it. */
export async function fillStream(
  nc: NatsConnection,
  count: number,
  { payload = ORDER_SMALL, subjectOf }: { payload?: Uint8Array; subjectOf?(n: number): string } =
    {},
): Promise<Streams> {
  const jsm = await jetstreamManager(nc, { timeout: 60_000 });
  await recreateStream(jsm, "IN", subjectOf ? "in.>" : "in");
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
      await jsm.streams.delete("KV_leases").catch(() => {});
      await recreateStream(jsm, "OUT", "out");
      await jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
    },
    written: async () => (await jsm.streams.info("OUT")).state.messages,
  };
}

export async function requireWritten(streams: Streams, count: number): Promise<void> {
  if (await streams.written() !== count) throw new Error("the relay lost or duplicated messages");
}
