/** How long a backlog of 10 ms steps holds the event loop. It runs on any runtime. */

import process from "node:process";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, follow, persist } from "@msgpipe/msgpipe/jetstream";
import { run, type Runner, serve } from "@msgpipe/msgpipe/run";
import { each, tap } from "@msgpipe/msgpipe/steps";
import { pause, verdict } from "./measure.ts";
import { fillStream } from "./streams.ts";

const COUNT = 200;
const nc = await connect({ servers: process.env.NATS_URL });
const streams = await fillStream(nc, COUNT, { subjectOf: (n) => `in.${n}` });
const items = Array.from({ length: COUNT }, (_, value) => ({ value }));
const options = { stream: "IN", consumer: "c", deadLetter: false, concurrency: 64 } as const;

let runs = 0;
const compute = tap(() => {
  for (const end = performance.now() + 10; performance.now() < end;);
  runs++;
});

const RUNNERS: Record<string, () => Runner | Promise<Runner>> = {
  consume: () => consume(nc, compute, options),
  "consume, after persist": () => consume(nc, new Pipeline(persist(nc, "out"), compute), options),
  async "consume with ordered"() {
    const store = await new Kvm(nc).create("leases");
    return consume(nc, compute, { ...options, ordered: { store }, key: (msg) => msg.subject });
  },
  follow: () => follow(nc, compute, { stream: "IN" }),
  serve() {
    const runner = serve(nc, compute, { subject: "work" });
    items.forEach(() => nc.publish("work"));
    return runner;
  },
  run: () => run(items, compute),
  "the parts of each": () => run([{ value: 0 }], each(() => items, compute)),
};

const runtime = ["deno", "bun", "node"].find((name) => name in process.versions);
console.log(`\nThe longest that ${COUNT} steps of 10 ms hold the event loop (${runtime})`);
for (const [name, start] of Object.entries(RUNNERS)) {
  await streams.reset();
  runs = 0;
  let [longest, tickedAt] = [0, performance.now()];
  const ticks = setInterval(() => {
    longest = Math.max(longest, performance.now() - tickedAt);
    tickedAt = performance.now();
  }, 1);
  const runner = await start();
  while (runs < COUNT) await pause(50);
  await pause(2);
  clearInterval(ticks);
  await runner.stop();
  verdict(name, longest, { atMost: 100 }, " ms");
}
await nc.close();
