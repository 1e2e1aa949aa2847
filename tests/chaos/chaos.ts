/** Relays numbered messages while workers and servers fail, then counts the outputs. */

import type { JetStreamClient } from "@nats-io/jetstream";
import * as fc from "fast-check";
import { partitionOf, redrive } from "@msgpipe/msgpipe/jetstream";
import { isAtLeast } from "../support/nats.ts";
import { checkHistory } from "./history.ts";
import { HELD, noiseSubject, pushOutNoise } from "./noise.ts";
import { startWorkers, WORKERS } from "./workers.ts";
import { insist, PATIENCE_MS, startInfrastructure } from "./infrastructure.ts";

const PARTITIONS = 6;
/** nats-server 2.9 can count a removed message as unacked for ever, which stalls its partition. */
export const NOISY_PARTITIONS = isAtLeast("2.10") ? PARTITIONS : 0;

export interface Plan {
  /** One server that restarts, or three that lose the streams' leaders. */
  fault: "restart" | "leader";
  messages: number;
  kills: number;
  /** Decides at which messages the faults fall, and on which worker. */
  seed: number;
  /** Adds failures, an outage, freezes and cut links, and checks the order. */
  keys?: number;
  ordered?: boolean;
  /** With `ordered`: keys die and come back, and the workers park them meanwhile. */
  parks?: boolean;
  /** The share of the messages whose step blocks the event loop for 10 ms. */
  blocking?: number;
}

export async function chaos(plan: Plan) {
  const { fault, messages, kills, seed, keys, ordered = false, parks = false, blocking = 0.02 } =
    plan;
  // A parked copy outlives its original, so the stream could not push the noise out.
  const noisyPartitions = parks ? 0 : NOISY_PARTITIONS;
  await using stack = new AsyncDisposableStack();
  const infrastructure = stack.use(await startInfrastructure(fault));
  const { urls, nc, js, jsm, info, failServer } = infrastructure;
  const consumers = ordered
    ? Array.from({ length: PARTITIONS }, (_, at) => [`c-${at}`, `in.${at}.>`])
    : [["c", "in.>"]];
  for (const [durable_name, filter_subject] of consumers) {
    const config = {
      durable_name,
      filter_subject,
      ack_wait: 2e9,
      max_ack_pending: parks ? 200 : 5000,
    };
    await insist(() => jsm.consumers.add("IN", { ...config, ack_policy: "explicit" }));
  }
  // The limit is just enough for the messages that count.
  const subjects = keys ?? 200;
  const limit = Math.ceil(messages / subjects);
  await insist(() => jsm.streams.update("IN", { max_msgs_per_subject: limit }));
  // Each publisher has keys of its own, so that a key's messages are stored in order.
  const publishers = Math.min(subjects, 200);
  const lastOf = new Map<string, number>();
  await Promise.all(Array.from({ length: publishers }, async (_, publisher) => {
    for (let n = publisher; n < messages; n += publishers) {
      const key = `k${n % subjects}`;
      const partition = partitionOf(key, PARTITIONS);
      const send = () => js.publish(`in.${partition}.${key}`, `{"n":${n}}`, { msgID: `${n}` });
      const [{ seq }, durable] = [await insist(send), ordered ? `c-${partition}` : "c"];
      lastOf.set(durable, Math.max(seq, lastOf.get(durable) ?? 0));
      const turn = n % subjects;
      if (turn < noisyPartitions) await insist(() => js.publish(noiseSubject(turn), HELD));
    }
  }));

  const workerPlan = {
    servers: urls,
    keys,
    partitions: PARTITIONS,
    ordered,
    parks,
    messages,
    blocking,
  };
  const workers = stack.use(await startWorkers("worker.ts", workerPlan));
  const deploys = stack.use(workers.keepDeploying());
  const progress = async () => (await jsm.streams.info("OUT")).state.messages / messages;
  const noise = stack.use(pushOutNoise(js, { partitions: noisyPartitions, limit }, progress));
  let stored = 0;
  /** Waits for as long as the output grows. If it stands still, the error tells all that is known. */
  async function whileGrowing(isDone: () => unknown): Promise<void> {
    for (let grewAt = Date.now(); !await isDone();) {
      await new Promise((resolve) => setTimeout(resolve, 20));
      const now = (await info("OUT")).state.messages;
      if (now > stored) [stored, grewAt] = [now, Date.now()];
      if (Date.now() - grewAt < PATIENCE_MS) continue;
      const states = await Promise.allSettled(consumers.map(([c]) => jsm.consumers.info("IN", c)));
      const known = JSON.stringify({ errors: workers.errors(), states }, null, 1);
      throw new Error(`no progress past ${stored} outputs: ${known}`);
    }
  }

  const more: ((victim: number) => unknown)[] = keys
    ? [workers.freeze, workers.cut, workers.outage]
    : [];
  if (parks) more.push(workers.killKeys, workers.killKeys);
  const causes = [
    ...Array(kills).fill(workers.kill),
    ...Array(Math.ceil(kills / 6)).fill([...more, workers.halfOpen, workers.delay]).flat(),
  ];
  const moments = fc.noBias(fc.tuple(fc.nat(Math.floor(messages * 0.9)), fc.nat(WORKERS - 1)));
  const faults = [
    ...(await fc.sample(moments, { seed, numRuns: causes.length }))
      .map(([at, victim], index) => ({ at, cause: () => causes[index](victim) })),
    { at: messages * 0.3, cause: failServer("OUT") },
    { at: messages * 0.6, cause: failServer("IN") },
  ].sort((a, b) => a.at - b.at);

  let faultsMidRun = 0;
  for (const { at, cause } of faults) {
    stored = Math.max(stored, (await info("OUT")).state.messages);
    await whileGrowing(() => stored > at);
    if (stored < messages) faultsMidRun++;
    await cause();
  }
  noise.finish();
  // A server that has just restarted may answer with zeros or old counts, so neither the end of
  // the work nor the end of OUT is taken from a count of what is left.
  const workedUpTo = (durable: string, sequence: number) =>
    whileGrowing(async () => {
      const consumer = await insist(() => jsm.consumers.info("IN", durable));
      return consumer.delivered.stream_seq >= sequence && consumer.num_ack_pending === 0;
    });
  for (const [durable, sequence] of lastOf) await workedUpTo(durable, sequence);
  // The count of a server that has just restarted may be 0, with a last sequence of 0.
  let parked = 0;
  await whileGrowing(async () => {
    const { state } = await info("PARKED");
    parked = Math.max(parked, state.last_seq);
    return state.messages === 0 && state.last_seq === parked;
  });

  // This stream may still be electing a leader, and `redrive` asks only once.
  await info("DEAD");

  // After an election, a cluster older than 2.11 may go on calling an id that it never stored a
  // duplicate. Such a message must end as a dead letter, and only there is it sent back.
  const { sent: redriven, skipped, failed } = await redrive(nc, {
    stream: "DEAD",
    filter: ({ error }) => !isAtLeast("2.11") && error.includes("but has not stored it"),
  });
  if (redriven > 0) await workedUpTo("c", (await info("IN")).state.last_seq);
  await insist(() => js.publish("out.end", "", { msgID: "end" }));

  const { counts, storedOutOfOrder } = await tally(js, messages, keys);
  return {
    server: nc.info?.version,
    faults: faults.length,
    faultsMidRun,
    deploys: deploys.count(),
    elections: infrastructure.elections(),
    parked,
    removed: noise.count(),
    endedByItself: workers.endedByItself(),
    missing: counts.filter((count) => count === 0).length,
    duplicated: counts.filter((count) => count > 1).length,
    redriven,
    dead: skipped + failed,
    order: keys
      ? { storedOutOfOrder, ...checkHistory(workers.history(), messages, keys) }
      : undefined,
    errors: workers.errors(),
  };
}

/** How often each number is in OUT, and how many come after a later one of their key. */
async function tally(js: JetStreamClient, messages: number, keys = 1) {
  const counts = Array<number>(messages).fill(0);
  const newest = Array<number>(keys).fill(-1);
  let storedOutOfOrder = 0;
  const reading = await insist(async () =>
    await (await js.consumers.get("OUT")).consume({ max_messages: 2000, expires: 2000 })
  );
  for await (const msg of reading) {
    if (msg.subject === "out.end") break;
    const { n } = msg.json<{ n: number }>();
    counts[n]++;
    if (n < newest[n % keys]) storedOutOfOrder++;
    else newest[n % keys] = n;
  }
  return { counts, storedOutOfOrder };
}
