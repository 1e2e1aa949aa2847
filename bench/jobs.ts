// `once` and `aggregate`, against the bare KV calls that they need.

import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { MutableMsg } from "@msgpipe/msgpipe";
import { aggregate, consume } from "@msgpipe/msgpipe/jetstream";
import { once, tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { compare } from "./compare.ts";
import { nanosEach, pause, race } from "./measure.ts";
import { fillStream } from "./streams.ts";

const CONCURRENCY = 64;
const COUNT = 2000;
const ACCOUNTS = 500;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const store = await new Kvm(nc).create("jobs");

function inParallel(work: () => Promise<unknown>): Promise<number> {
  let left = COUNT;
  const lane = async () => {
    while (left-- > 0) await work();
  };
  return nanosEach(COUNT, () => Promise.all(Array.from({ length: CONCURRENCY }, lane)));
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
    "get, create and update": () => inParallel(chargeByHand),
    "once": () => inParallel(() => chargeOnce(new MutableMsg())),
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
