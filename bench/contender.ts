/**
 * One process of `relay.ts`. For each number that it reads, it relays that many messages, and prints
 * the nanoseconds that passed and those of processor time. `peers/relay.go` does the same.
 */

import process from "node:process";
import { createInterface } from "node:readline";
import { connect } from "@nats-io/transport-node";
import { msgpipe, msgpipeWith, onFirstMessage, ordered, raw, type Relay } from "./relays.ts";

const RELAYS: Record<string, Relay> = {
  bare: raw(256),
  wideBare: raw(900),
  msgpipe,
  prefetching: msgpipeWith({ prefetch: 512 }),
  wide: msgpipeWith({ concurrency: 900 }),
  widest: msgpipeWith({
    concurrency: 1000,
    consumer: { durable_name: "widest", max_ack_pending: 4000 },
  }),
  ordered,
};

function clocks(): { wall: number; cpu: number } {
  const { user, system } = process.cpuUsage();
  return { wall: performance.now() * 1e6, cpu: (user + system) * 1e3 };
}

const [servers, name] = process.argv.slice(2);
for await (const line of createInterface({ input: process.stdin })) {
  const nc = await connect({ servers, noAsyncTraces: true });
  let start = clocks();
  onFirstMessage(() => start = clocks());
  const shutDown = await RELAYS[name](nc, { count: Number(line), restartClock() {} });
  await nc.flush();
  const end = clocks();
  await shutDown?.();
  await nc.close();
  console.log(`${end.wall - start.wall} ${end.cpu - start.cpu}`);
}
