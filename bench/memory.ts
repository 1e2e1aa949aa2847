/** Shows that the heap stays flat: over a long run, and with a stalled step under a flood. */

import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { type Runner, serve } from "@msgpipe/msgpipe/run";
import { each, json, map, tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { pause, retained, table, verdict } from "./measure.ts";
import { EDITS, type Order, ORDER_SMALL } from "./orders.ts";
import { fillStream } from "./streams.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const MARKS = [100_000, 1_000_000];

async function show(title: string, reach: (mark: number) => Promise<void>): Promise<void> {
  const sizes: number[] = [];
  for (const mark of MARKS) sizes.push(await reach(mark).then(retained));
  table(title, { "after 100,000": sizes[0], "after 1,000,000": sizes[1] }, "KB");
  verdict("growth", sizes[1] / sizes[0], { atMost: 1.1 });
}

const workUpTo = (runner: Runner) => async (mark: number) => {
  runner.resume();
  while (runner.stats.ok < mark) await pause(5);
  runner.pause();
};

await (await fillStream(nc, MARKS[1])).reset();
const from = { stream: "IN", consumer: "c", deadLetter: false, concurrency: 256 } as const;
const relay = await consume(
  nc,
  new Pipeline(json<Order>(), map(EDITS[0]), persist(nc, "out")),
  from,
);
await show("Memory of consume and persist", workUpTo(relay));
await relay.stop();

const flood = await fillStream(nc, MARKS[1], { subjectOf: (n) => `in.${n}` });
await flood.reset();
const keyed = await consume(nc, new Pipeline(json<Order>(), persist(nc, "out")), {
  ...from,
  ordered: { store: await new Kvm(nc).create("leases") },
  key: (msg) => msg.subject,
});
await show("Memory of ordered, with a new key for each message", workUpTo(keyed));
await keyed.stop();

await (await fillStream(nc, 1000, { payload: new Uint8Array(1_000_000) })).reset();
const idle = await retained();
let [most, disconnects] = [0, 0];
(async () => {
  for await (const { type } of nc.status()) disconnects += +(type === "disconnect");
})();
const large = await consume(nc, tap(() => pause(300)), from);
while (large.stats.ok < 1000) most = Math.max(most, await retained() - idle);
await large.stop();
table("1,000 messages of 1 MB, 256 at a time", { "most memory added": most }, "KB");
verdict("against maxPendingBytes", most / (32 * 1024), { atMost: 1.5 });
verdict("disconnects", disconnects, { atMost: 0 }, "");

await (await fillStream(nc, 1)).reset();
const atRow = new Map<number, number>();
function* rows(): Generator<string> {
  for (let row = 0; row < 1500; row++) yield `${row}`.padEnd(50_000);
}
const measure = tap(async (_, { context: { part } }) => {
  if (part === 100 || part === 1500) atRow.set(part, await retained());
});
const parts = await consume(nc, each(rows, new Pipeline(persist(nc, "out"), measure)), from);
await workUpTo(parts)(1);
await parts.stop();
table("Memory of each and persist, on rows of 50 KB", {
  "after 100": atRow.get(100)!,
  "after 1,500": atRow.get(1500)!,
}, "KB");
verdict("growth", atRow.get(1500)! / atRow.get(100)!, { atMost: 1.1 });

await (await fillStream(nc, MARKS[0])).reset();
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
