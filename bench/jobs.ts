// `once`, `aggregate`, `offload` and `restore`, against the bare calls that they need.

import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { connect } from "@nats-io/transport-node";
import { MutableMsg } from "@msgpipe/msgpipe";
import { aggregate, consume } from "@msgpipe/msgpipe/jetstream";
import { offload, once, restore, tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { inParallel } from "./in_parallel.ts";
import { nanosEach, pause, perSecond, race, table, verdict } from "./measure.ts";
import { fillStream } from "./streams.ts";

const CONCURRENCY = 64;
const COUNT = 2000;
const ACCOUNTS = 500;
const FILE_BYTES = 50e6;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const store = await new Kvm(nc).create("jobs");
const arrived = (data = new Uint8Array()) => new MutableMsg({ subject: "in", data });

function compare(title: string, costs: Record<string, number>): void {
  const [bare, ours] = Object.values(costs);
  table(title, perSecond(costs), title.includes("MB") ? "MB/s" : "msg/s");
  verdict(Object.keys(costs)[1], bare / ours, { atLeast: 0.8 });
}

let order = 0;
const charge = () => ({ receipt: "r-1", cents: 750 });
const chargeOnce = once("charge", charge, { store, key: () => order++ });
async function chargeByHand(): Promise<void> {
  const key = `order.${order++}`;
  if (await store.get(key)) return;
  const revision = await store.create(key, JSON.stringify({ until: Date.now() + 10_000 }));
  await store.update(key, JSON.stringify({ result: charge() }), revision);
}
compare(
  `A new key each time, ${CONCURRENCY} at once`,
  await race({
    "get, create and update": () => inParallel(COUNT, CONCURRENCY, chargeByHand),
    "once": () => inParallel(COUNT, CONCURRENCY, () => chargeOnce(arrived())),
  }, 7),
);

const streams = await fillStream(nc, COUNT, { subjectOf: (n) => `in.${n % ACCOUNTS}` });
async function consuming(step: (msg: MutableMsg) => Promise<MutableMsg>): Promise<number> {
  await streams.reset();
  let started = 0;
  await using runner = await consume(nc, (msg) => (started ||= performance.now(), step(msg)), {
    stream: "IN",
    consumer: "c",
    deadLetter: false,
    ordered: { store },
    key: (msg) => msg.subject,
    concurrency: CONCURRENCY,
  });
  while (runner.stats.ok < COUNT) await pause(2);
  return (performance.now() - started) * 1e6 / COUNT;
}
let round = 0;
const sumByHand = (name: string) =>
  tap(async (_, msg) => {
    const key = `${name}.${msg.subject}`;
    const entry = await store.get(key);
    const next = JSON.stringify({ sum: (entry?.json<{ sum: number }>().sum ?? 0) + 1 });
    await (entry ? store.update(key, next, entry.revision) : store.create(key, next));
  });
const sum = (name: string) =>
  aggregate((sum) => sum + 1, 0, { store, name, key: (_, msg) => msg.subject });
compare(
  `Totals of ${ACCOUNTS} accounts, under consume with ordered, ${CONCURRENCY} at once`,
  await race({
    "get and update": () => consuming(sumByHand(`sum${round++}`)),
    "aggregate": () => consuming(sum(`sum${round++}`)),
  }, 7),
);

const files = await new Objm(nc).create("files", { storage: "memory" });
const file = new Uint8Array(FILE_BYTES).map((_, at) => at * 31);
const eachMegabyte = (work: () => unknown) => nanosEach(FILE_BYTES / 1e6, work);
async function writing(write: () => Promise<unknown>): Promise<number> {
  for (const { name } of await files.list()) await files.delete(name);
  return eachMegabyte(write);
}
const [moving, restoring] = [offload({ store: files }), restore({ store: files })];
compare(
  "Writing 50 MB",
  await race({
    "putBlob": () => writing(() => files.putBlob({ name: "file" }, file)),
    "offload": () => writing(() => moving(arrived(file))),
  }, 3),
);
const reference = await moving(arrived(file));
compare(
  "Reading 50 MB",
  await race({
    "getBlob": () => eachMegabyte(() => files.getBlob(reference.json<{ sha256: string }>().sha256)),
    "restore": () => eachMegabyte(() => restoring(new MutableMsg(reference))),
  }, 3),
);
