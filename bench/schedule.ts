// `schedule` against `persist`, and a worker with 100,000 schedules waiting. It needs nats-server 2.12.
// Run it with `--v8-flags=--expose-gc`.

import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { consume, persist, schedule } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { pause, perSecond, race, table, verdict } from "./measure.ts";
import { ORDER_SMALL } from "./orders.ts";
import { fillStream } from "./streams.ts";

const COUNT = 10_000;
const WAITING = 100_000;
const CONCURRENCY = 256;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const jsm = await jetstreamManager(nc, { timeout: 60_000 });
let serial = 0;

/** A new stream that allows schedules. Returns the start of its subjects. */
async function addStream(): Promise<string> {
  const name = `later${++serial}`;
  await jsm.streams.add({ name, subjects: [`${name}.>`], allow_msg_schedules: true });
  return name;
}
const tomorrow = (name: string) =>
  schedule(nc, `${name}.due`, { waitOn: `${name}.wait`, delayMs: 86_400_000 });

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

await fillStream(nc, COUNT);
const costs = await race({
  "persist": async () => consuming(persist(nc, `${await addStream()}.due`)),
  // What the server spends on a schedule, whoever sends it.
  "persist, with a schedule's headers": async () => {
    const name = await addStream();
    const headers = {
      "Nats-Schedule": "@at 2200-01-01T00:00:00Z",
      "Nats-Schedule-Target": `${name}.due`,
    };
    return consuming(persist(nc, () => `${name}.wait.${serial++}`, { headers }));
  },
  "schedule": async () => consuming(tomorrow(await addStream())),
}, 3);
table(`Stream to stream, ${CONCURRENCY} at once`, perSecond(costs), "msg/s");
verdict("schedule", costs.persist / costs.schedule, { atLeast: 0.8 });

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
