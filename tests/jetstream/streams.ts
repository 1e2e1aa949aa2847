import type { JsMsg } from "@nats-io/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import type { ConnectionOptions } from "@nats-io/nats-core";
import type { ConsumeOptions } from "@msgpipe/msgpipe/jetstream";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { until } from "../support/basics.ts";
import { setUp, type SetUpOptions } from "../support/nats.ts";
import { isSettled } from "../support/settled.ts";

/** A server with streams IN, OUT and DEAD, and a way to consume IN with quick defaults. */
export async function withStreams(server: SetUpOptions = {}, connection: ConnectionOptions = {}) {
  const t = await setUp(server, connection);
  for (const name of ["IN", "OUT", "DEAD"]) await t.addStream(name);
  const errors: Error[] = [];
  return {
    ...t,
    errors,
    start: (
      pipeline: Parameters<typeof consume>[1],
      options: Partial<ConsumeOptions> = {},
      nc = t.nc,
    ) =>
      consume(nc, pipeline, {
        stream: "IN",
        consumer: { durable_name: "c" },
        deadLetter: "dead.in",
        backoff: 1,
        onError: (error) => errors.push(error as Error),
        ...options,
      }),
    async send(...payloads: string[]) {
      for (const payload of payloads) await t.js.publish("in.a", payload);
    },
    texts: async (name: string) => (await t.stored(name)).map((m) => m.string()),
    /** Waits until the consumer has nothing left to deliver, nor to be acked. */
    settled: (consumer = "c", timeoutMs?: number) =>
      until(async () => isSettled(t.jsm, await t.jsm.consumers.info("IN", consumer)), timeoutMs),
  };
}

/** A consumer config with `ack_wait` in milliseconds. */
export const ackWait = (ms: number) => ({ consumer: { durable_name: "c", ack_wait: ms * 1e6 } });

/** A step that fails on a message's first delivery only. */
export const once = tap((_, msg) => {
  if (!(msg.source as JsMsg).redelivered) throw new Error("the first delivery fails");
});

export type Streams = Awaited<ReturnType<typeof withStreams>>;
