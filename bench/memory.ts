/** Shows that the heap stays flat: over a long run, and with a stalled step under a flood. */

import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map, tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { table, verdict } from "./measure.ts";
import { EDITS, type Order, ORDER_SMALL } from "./orders.ts";
import { fillStream } from "./streams.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const MARKS = [100_000, 1_000_000];

/** What is still in use, in kilobytes. `main.ts` runs this file with `gc` exposed. */
async function retained(): Promise<number> {
  for (const _ of [1, 2]) {
    (globalThis as unknown as { gc(): void }).gc();
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  const { heapUsed, external } = Deno.memoryUsage();
  return (heapUsed + external) / 1024;
}

async function show(title: string, reach: (mark: number) => Promise<void>): Promise<void> {
  const sizes: number[] = [];
  for (const mark of MARKS) sizes.push(await reach(mark).then(retained));
  table(title, { "after 100,000": sizes[0], "after 1,000,000": sizes[1] }, "KB");
  verdict("growth", sizes[1] / sizes[0], { atMost: 1.1 });
}

await (await fillStream(nc, MARKS[1])).reset();
const from = { stream: "IN", consumer: "c", deadLetter: false, concurrency: 256 } as const;
const relay = await consume(
  nc,
  new Pipeline(json<Order>(), map(EDITS[0]), persist(nc, "out")),
  from,
);
await show("Memory of consume and persist", async (mark) => {
  relay.resume();
  while (relay.stats.ok < mark) await new Promise((resolve) => setTimeout(resolve, 5));
  relay.pause();
});
await relay.stop();

const stall = tap(() => new Promise(() => {}));
const stalled = [
  serve(nc, stall, { subject: "in", onError() {} }),
  await consume(nc, stall, { ...from, onError() {} }),
];
let sent = 0;
await show("Memory of serve and consume, stalled under a flood", async (mark) => {
  while (sent < mark) {
    nc.publish("in", ORDER_SMALL);
    if (++sent % 2000 === 0) await nc.flush();
  }
});
await Promise.all(stalled.map((runner) => runner.stop({ timeoutMs: 0 })));
