/** What the tests of dead letters share. */

import { type ConsumeOptions, redrive } from "@msgpipe/msgpipe/jetstream";
import { guard, tap } from "@msgpipe/msgpipe/steps";
import { until } from "../../support/basics.ts";
import type { Streams } from "../streams.ts";

/**
 * Runs `redrive`. Gives its counts, and why each dead letter stayed, in the order of the dead
 * letters.
 */
export async function sendBack(t: Streams, options: object = {}, nc = t.nc) {
  const reasons: string[] = [];
  const onError = (error: unknown) => reasons.push((error as Error).message);
  const counts = await redrive(nc, { stream: "DEAD", onError, ...options });
  return {
    ...counts,
    reasons: reasons.sort((a, b) => a.localeCompare(b, "en", { numeric: true })),
  };
}

/** Runs a consumer until it has nothing left. */
async function drain(
  t: Streams,
  step: Parameters<Streams["start"]>[0],
  stream: string,
  name: string,
) {
  const options: Partial<ConsumeOptions> = { stream, consumer: { durable_name: name } };
  await using _ = await t.start(step, options);
  const { last_seq: last } = (await t.jsm.streams.info(stream)).state;
  await until(async () => {
    const { num_pending, num_ack_pending, delivered } = await t.jsm.consumers.info(stream, name);
    return num_pending + num_ack_pending === 0 && delivered.stream_seq >= last;
  });
}

/** Makes dead letters of all that a consumer has not read. */
export function failRest(t: Streams, stream: string, name = "c"): Promise<void> {
  return drain(t, guard(() => false), stream, name);
}

/** The payloads that a consumer runs, of all that it has not read. */
export async function runRest(t: Streams, stream: string, name = "c"): Promise<string[]> {
  const ran: string[] = [];
  await drain(t, tap((_, msg) => ran.push(msg.string())), stream, name);
  return ran;
}

/** Waits until a stream has stored this many messages in all, as from its sources. */
export function copied(t: Streams, stream: string, count: number): Promise<void> {
  return until(async () => (await t.jsm.streams.info(stream)).state.last_seq >= count);
}
