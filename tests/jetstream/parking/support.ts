import assert from "node:assert/strict";
import type { StreamConfig, StreamInfo } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { type ConsumeOptions, persist, waitingKeys } from "@msgpipe/msgpipe/jetstream";
import { tap, text } from "@msgpipe/msgpipe/steps";
import { until } from "../../support/basics.ts";
import type { SetUpOptions } from "../../support/nats.ts";
import { withStreams } from "../streams.ts";

export const HOUR = 3_600_000;

export interface StartOptions extends Partial<ConsumeOptions> {
  /** The consumer's name. It reads `in.<name>.<key>`. */
  name?: string;
  park?: string | false;
  ackWaitMs?: number;
  nc?: NatsConnection;
}

/** As `withStreams`, with a bucket and the stream PARKED. Ten unacked messages fill a consumer. */
export async function withParking(parked: Partial<StreamConfig> = {}, server: SetUpOptions = {}) {
  const t = await withStreams(server);
  await t.addStream("PARKED", parked);
  const store = await new Kvm(t.nc).create("leases");
  const parkedCount = async (name = "c") => {
    const query = JSON.stringify({ subjects_filter: `parked.IN.${name}.>` });
    let info: StreamInfo | undefined;
    // During an election, the question may be lost, refused, or answered by no leader.
    await until(async () => {
      const reply = t.nc.request("$JS.API.STREAM.INFO.PARKED", query, { timeout: 2000 });
      info = await reply.then((msg) => msg.json<StreamInfo>(), () => undefined);
      return info?.state && (!info.cluster?.name || info.cluster.leader);
    });
    return Object.values(info!.state.subjects ?? {}).reduce((a, b) => a + b, 0);
  };
  return {
    ...t,
    store,
    parkedCount,
    /** Sends payloads such as `a1`, whose first letter is the key. */
    async send(payloads: string[], name = "c") {
      await Promise.all(payloads.map((one) => t.js.publish(`in.${name}.${one[0]}`, one)));
    },
    async start(pipeline: Parameters<typeof t.start>[0], given: StartOptions = {}) {
      const { name = "c", park = "parked", ackWaitMs = HOUR, ...rest } = given;
      const { nc = t.nc, ...options } = rest;
      return await t.start(pipeline, {
        consumer: {
          durable_name: name,
          filter_subject: `in.${name}.>`,
          max_ack_pending: 10,
          ack_wait: ackWaitMs * 1e6,
        },
        ordered: { store: await new Kvm(nc).open("leases"), leaseMs: 60_000, ...park && { park } },
        key: (msg) => msg.subject.split(".").at(-1),
        concurrency: 4,
        attempts: Infinity,
        backoff: 300,
        ...options,
      }, nc);
    },
    waiting: (options: { key?: string; consumer?: string } = {}) =>
      Array.fromAsync(waitingKeys(t.nc, { stream: "IN", consumer: "c", store, ...options })),
    /** Waits until nothing is left in the consumer or in the parking stream. */
    async drained(name = "c") {
      await t.settled(name);
      await until(async () => await parkedCount(name) === 0);
    },
    /** The reports that have a code. */
    codes: () => t.errors.flatMap((error) => Object(error).code ?? []),
  };
}

export type WithParking = Awaited<ReturnType<typeof withParking>>;

/** `a0` to `a9`, for a count of 10. */
export const series = (key: string, count: number, from = 0) =>
  Array.from({ length: count }, (_, at) => `${key}${from + at}`);

export const ofKey = (key: string, names: string[]) => names.filter((name) => name[0] === key);

/** Stands for the endpoints of webhooks. A key in `down` fails, and any other's runs are noted. */
export function endpoints(...downAtFirst: string[]) {
  const down = new Set(downAtFirst);
  const delivered: string[] = [];
  const failed: string[] = [];
  const deliver = tap((_, msg: MutableMsg) => {
    const name = msg.string();
    (down.has(name[0]) ? failed : delivered).push(name);
    if (down.has(name[0])) throw new Error(`${name[0]} is down`);
  });
  const storing = (nc: NatsConnection, subject = "out.c") =>
    new Pipeline(text(), deliver, persist(nc, subject));
  return { down, delivered, failed, deliver, storing };
}

/** Each ran in order. A stretch may have run again, but with no gap, and ending with the newest. */
export function assertInOrder(runs: string[], count: number): void {
  const numbers = runs.map((name) => Number(name.slice(1)));
  assert.ok(numbers.every((number, at) => number <= (numbers[at - 1] ?? -1) + 1), `${runs}`);
  assert.equal(numbers.at(-1), count - 1, `${runs}`);
}
