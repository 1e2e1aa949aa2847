// `schedule` under the production set-up, against the same work written by hand, and a worker with
// 100,000 schedules waiting. It needs nats-server 2.12.
// Run it with `--v8-flags=--expose-gc`.

import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { headers } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { consume, schedule } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { replicating, startProduction } from "../scripts/production.ts";
import { compare } from "./compare.ts";
import { concurrently } from "./concurrently.ts";
import { pause, perSecond, race, table, verdict } from "./measure.ts";
import { ORDER_SMALL } from "./orders.ts";
import { fillStream } from "./streams.ts";

const COUNT = 10_000;
const WAITING = 100_000;
const DAY_MS = 86_400_000;
const CONCURRENCY = 256;

await using server = await startProduction();
await using nc = replicating(await connect({ servers: server.url }));
const js = jetstream(nc, { timeout: 60_000 });
const jsm = await jetstreamManager(nc, { timeout: 60_000 });
let serial = 0;

/** A new stream that allows schedules. Returns the start of its subjects. */
async function addStream(): Promise<string> {
  const name = `later${++serial}`;
  await jsm.streams.add({ name, subjects: [`${name}.>`], allow_msg_schedules: true });
  return name;
}
const tomorrow = (name: string) =>
  schedule(nc, `${name}.due`, { waitOn: `${name}.wait`, delayMs: DAY_MS, timeoutMs: 60_000 });

/** Nanoseconds for each of the first `COUNT` messages on the subject, through a new consumer. */
async function consuming(
  step: (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>,
  stream = "IN",
  filter_subject = "in",
): Promise<number> {
  const start = performance.now();
  await using runner = await consume(nc, new Pipeline(step), {
    stream,
    consumer: { durable_name: `c${++serial}`, filter_subject },
    deadLetter: false,
    concurrency: CONCURRENCY,
  });
  while (runner.stats.ok < COUNT) await pause(2);
  return (performance.now() - start) * 1e6 / COUNT;
}

/** Schedules an order's reminder in a stream, or cancels it. */
type Reminders = (stream: string) => (order: number, isPaid: boolean) => Promise<unknown>;

const byHand: Reminders = (stream) => (order, isPaid) => {
  const waitsOn = `${stream}.wait.${order}`;
  const own = headers();
  if (isPaid) {
    own.set("Nats-Schedule-Next", "purge");
    own.set("Nats-Scheduler", waitsOn);
    return js.publish(`${stream}.wait.cancel`, "", { headers: own });
  }
  own.set("Nats-Schedule", `@at ${new Date(Date.now() + DAY_MS).toISOString()}`);
  own.set("Nats-Schedule-Target", `${stream}.due`);
  return js.publish(waitsOn, ORDER_SMALL, { headers: own });
};

const withStep: Reminders = (stream) => {
  const step = schedule(nc, `${stream}.due`, {
    waitOn: `${stream}.wait`,
    key: (_, msg) => msg.subject,
    delayMs: (_, msg) => msg.data.length > 0 ? DAY_MS : null,
    timeoutMs: 60_000,
  });
  return (order, isPaid) =>
    step(new MutableMsg({ subject: `${order}`, data: isPaid ? new Uint8Array() : ORDER_SMALL }));
};

/**
 * Nanoseconds for each call, in a new stream. Cancellations follow schedules that are not timed.
 */
async function timing(reminders: Reminders, count: number, cancels = false): Promise<number> {
  const stream = await addStream();
  const remind = reminders(stream);
  let nanos = await concurrently(count, CONCURRENCY, (order) => remind(order, false));
  if (cancels) nanos = await concurrently(count, CONCURRENCY, (order) => remind(order, true));
  await jsm.streams.delete(stream);
  return nanos;
}

for (const [title, cancels] of [["Scheduling", false], ["Cancelling", true]] as const) {
  const costs = await race({
    "js.publish, with the headers": () => timing(byHand, COUNT / 2, cancels),
    "schedule": () => timing(withStep, COUNT / 2, cancels),
  }, 5);
  compare(`${title}, with a new key each time, ${CONCURRENCY} at once`, costs);
}
const each = await race({
  few: () => timing(withStep, 3000),
  many: () => timing(withStep, 30_000),
}, 3);
verdict("the time of 30,000 schedules against that of 3,000", 10 * each.many / each.few, {
  atMost: 12,
});

await fillStream(nc, COUNT);

function heapMegabytes(): number {
  (globalThis as { gc?(): void }).gc?.();
  return Deno.memoryUsage().heapUsed / 1e6;
}
const [empty, full] = [await addStream(), await addStream()];
const step = tomorrow(full);
const heaps = [];
for (let waiting = 0; waiting < WAITING; waiting += COUNT) {
  await consuming(step);
  heaps.push(heapMegabytes());
}
table("The worker's heap", { "10,000 waiting": heaps[0], "100,000 waiting": heaps.at(-1)! }, "MB");
verdict("growth", heaps.at(-1)! / heaps[0], { atMost: 1.2 });

for (const name of [empty, full]) {
  for (let n = 1; n < COUNT; n++) nc.publish(`${name}.due`, ORDER_SMALL);
  await nc.request(`${name}.due`, ORDER_SMALL, { timeout: 60_000 });
}
const others = await race({
  "none waiting": () => consuming(tap(() => {}), empty, `${empty}.due`),
  "100,000 waiting": () => consuming(tap(() => {}), full, `${full}.due`),
}, 5);
table("Other messages of the same stream", perSecond(others), "msg/s");
verdict("with schedules", others["none waiting"] / others["100,000 waiting"], { atLeast: 0.8 });
