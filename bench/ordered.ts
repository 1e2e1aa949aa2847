/** `ordered` against one message in flight, how it scales, how fast it hands over; and `outage`. */

import { jetstreamManager } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { consume, partitionOf } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { background } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";
import { pause, rateOf, table, verdict } from "./measure.ts";
import { here } from "./runtimes.ts";
import { fillStream } from "./streams.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const jsm = await jetstreamManager(nc);
const subjectOf = (n: number) => `in.${partitionOf(`${n % 1000}`, 4)}.${n % 1000}`;
const streams = await fillStream(nc, 400_000, { subjectOf });

const startWorker = (concurrency: number) =>
  background(Deno.execPath(), {
    args: ["run", "-A", here("ordered_worker.ts"), `${concurrency}`],
    env: { NATS_URL: server.url },
  });
const acked = async () =>
  (await jsm.consumers.list("IN").next())
    .reduce((sum, c) => sum + c.delivered.consumer_seq - c.num_ack_pending, 0);

async function rateWith(processes: number, concurrency: number): Promise<number> {
  await streams.reset();
  await new Kvm(nc).create("leases");
  await using stack = new AsyncDisposableStack();
  for (let i = 0; i < processes; i++) stack.use(startWorker(concurrency));
  await pause(1000);
  return await rateOf(acked);
}

async function oneInFlight(): Promise<number> {
  await streams.reset();
  await using stack = new AsyncDisposableStack();
  for (const at of [0, 1, 2, 3]) {
    const consumer = { durable_name: `one${at}`, filter_subject: `in.${at}.*`, max_ack_pending: 1 };
    stack.use(
      await consume(nc, tap(() => pause(5)), { stream: "IN", consumer, deadLetter: false }),
    );
  }
  return await rateOf(acked);
}

const [slow, fast] = [await oneInFlight(), await rateWith(1, 512)];
table(
  "1,000 keys, with a step of 5 ms",
  { "4 consumers, 1 in flight": slow, ordered: fast },
  "a second",
);
verdict("ordered against them", fast / slow, { atLeast: 20 });

const [one, four] = [await rateWith(1, 4), await rateWith(4, 4)];
table("The same with a concurrency of 4", { "1 process": one, "4 processes": four }, "a second");
verdict("4 against 1", four / one, { atLeast: 3.5 });

/** Milliseconds from the signal to a busy process until this one has run a message of all four. */
async function handover(signal: Deno.Signal): Promise<number> {
  await streams.reset();
  const store = await new Kvm(nc).create("leases");
  await using other = startWorker(16);
  await pause(1500);
  const seen = new Set<string>();
  await using runner = await consume(nc, tap((_, msg) => (seen.add(msg.subject[3]), pause(5))), {
    stream: "IN",
    consumer: { durable_name: "p", filter_subject: "in.{partition}.*" },
    deadLetter: false,
    ordered: { store, partitions: 4, leaseMs: 3000 },
    key: (msg) => msg.subject,
    concurrency: 16,
  });
  while (runner.stats.partitions!.length < 2) await pause(5);
  await pause(500 + Math.random() * 1000);
  const start = performance.now();
  other.stop(signal);
  while (seen.size < 4) await pause(2);
  return performance.now() - start;
}

const worstOf = async (signal: Deno.Signal) =>
  Math.max(await handover(signal), await handover(signal), await handover(signal));
const [clean, crash] = [await worstOf("SIGTERM"), await worstOf("SIGKILL")];
table("The worst of 3 handovers; leaseMs and ack_wait are 3,000", { clean, crash }, "ms");
verdict("a clean stop", clean, { atMost: 1000 }, " ms");
verdict("a crash", crash, { atMost: 5000 }, " ms");

/** Calls to a dependency that is down for 45 s with 3,000 messages waiting, and the messages lost. */
async function throughOutage(outage: boolean): Promise<Record<string, number>> {
  const backAt = performance.now() + 45_000;
  let calls = 0;
  const save = tap(() => {
    if (performance.now() < backAt) throw new Error(`down for call ${++calls}`);
  });
  const consumer = { durable_name: `outage-${outage}`, max_ack_pending: 5000 };
  const options = { stream: "IN", consumer, deadLetter: false, outage, onError() {} } as const;
  await using runner = await consume(nc, save, options);
  while (runner.stats.ok + runner.stats.dead < 3000) await pause(50);
  return {
    [`outage: ${outage}, failed calls`]: calls,
    [`outage: ${outage}, dead`]: runner.stats.dead,
  };
}
await fillStream(nc, 3000);
const outcomes = await Promise.all([throughOutage(false), throughOutage(true)]);
table("A dependency is down for 45 s", Object.assign({}, ...outcomes), "");
