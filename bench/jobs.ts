// `once`, `rateLimit` and `aggregate` under the production set-up, against the same work by hand.
// Run it with `--v8-flags=--expose-gc`.

import { type KV, Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { aggregate, consume, infoOf } from "@msgpipe/msgpipe/jetstream";
import { each, once, rateLimit, retry, tap } from "@msgpipe/msgpipe/steps";
import { replicating, startProduction } from "../scripts/production.ts";
import { compare } from "./compare.ts";
import { concurrently } from "./concurrently.ts";
import { pause, race, table, verdict } from "./measure.ts";
import { fillStream } from "./streams.ts";

type Step = (msg: MutableMsg) => Promise<MutableMsg>;

const CONCURRENCY = 64;
const COUNT = 1000;
const KEYS = 500;
const ROUNDS = 7;

await using server = await startProduction();
await using nc = replicating(await connect({ servers: server.url }));
const store = await new Kvm(nc).create("jobs");
/** The same bucket, read from its leader. */
const leader = await new Kvm(nc).open("jobs");

let serial = 0;
const newName = () => `n${serial++}`;

function heapKilobytes(): number {
  (globalThis as unknown as { gc(): void }).gc();
  return Deno.memoryUsage().heapUsed / 1000;
}

/** `cost` gives the nanoseconds for each of so many calls, each with a key of its own. */
async function compareTenfold(name: string, cost: (count: number) => Promise<number>) {
  const { few, many } = await race({ few: () => cost(500), many: () => cost(5000) }, 3);
  verdict(`${name}: the time for ten times the keys`, 10 * many / few, { atMost: 12 });
}

function replace(bucket: KV, key: string, value: unknown, revision: number | undefined) {
  const json = JSON.stringify(value);
  return revision ? bucket.update(key, json, revision) : bucket.create(key, json);
}

const charge = () => ({ receipt: "r-1", cents: 750 });
const chargeOnce = once("charge", charge, { store, key: newName });
const charging = (count: number) =>
  concurrently(count, CONCURRENCY, () => chargeOnce(new MutableMsg()));
async function chargeByHand(): Promise<void> {
  const key = newName();
  if (await leader.get(key)) return;
  const revision = await replace(leader, key, { until: Date.now() + 10_000 }, undefined);
  await replace(leader, key, { result: charge() }, revision);
}
compare(
  `A new key each time, ${CONCURRENCY} at once`,
  await race({
    "get, create and update": () => concurrently(COUNT, CONCURRENCY, chargeByHand),
    "once": () => charging(COUNT),
  }, ROUNDS),
);
const beforeCharges = heapKilobytes();
await compareTenfold("once", charging);
verdict("heap after 22,000 keys", heapKilobytes() - beforeCharges, { atMost: 1000 }, " KB more");

const RATE = { limit: 100, perMs: 1000 };
function limiting(count: number, keys: number): Promise<number> {
  let next = 0;
  const limited = rateLimit({ ...RATE, store, name: newName(), key: () => next++ % keys });
  return concurrently(count, CONCURRENCY, () => limited(new MutableMsg()));
}
/** A sliding window by compare-and-set. The limit is never reached here, so nothing waits. */
async function limitByHand(key: string): Promise<void> {
  const entry = await leader.get(key);
  const recent = entry?.json<number[]>().filter((time) => time > Date.now() - RATE.perMs) ?? [];
  if (recent.length >= RATE.limit) throw new Error("over the limit");
  await replace(leader, key, [...recent, Date.now()], entry?.revision);
}
compare(
  `A limit for each of ${KEYS} keys, ${CONCURRENCY} at once`,
  await race({
    "get and update": (name = newName()) =>
      concurrently(COUNT, CONCURRENCY, (at) => limitByHand(`${name}.${at % KEYS}`)),
    "rateLimit": () => limiting(COUNT, KEYS),
  }, ROUNDS),
);
await compareTenfold("rateLimit", (count) => limiting(count, count));

/** Runs the step on each message of IN, through a new consumer. */
async function consuming(step: Step, count: number): Promise<number> {
  let started = 0;
  await using runner = await consume(nc, (msg) => (started ||= performance.now(), step(msg)), {
    stream: "IN",
    consumer: { durable_name: newName() },
    deadLetter: false,
    ordered: { store },
    key: (msg) => msg.subject,
    concurrency: CONCURRENCY,
  });
  while (runner.stats.ok < count) await pause(2);
  return (performance.now() - started) * 1e6 / count;
}
const sumByHand = (name: string) =>
  tap(async (_, msg) => {
    const key = `${name}.${msg.subject}`;
    const entry = await leader.get(key);
    const { sum, seq } = entry?.json<{ sum: number; seq: number }>() ?? { sum: 0, seq: 0 };
    const next = { sum: sum + 1, seq: infoOf(msg)!.streamSequence };
    if (next.seq > seq) await replace(leader, key, next, entry?.revision);
  });
const sum = (key: (value: unknown, msg: MutableMsg) => string | number) =>
  aggregate((sum) => sum + 1, 0, { store, name: newName(), key });

await fillStream(nc, COUNT, { subjectOf: (n) => `in.${n % KEYS}` });
compare(
  `Totals of ${KEYS} accounts, under consume with ordered, ${CONCURRENCY} at once`,
  await race({
    "get and update": () => consuming(sumByHand(newName()), COUNT),
    "aggregate": () => consuming(sum((_, msg) => msg.subject), COUNT),
  }, ROUNDS),
);

await fillStream(nc, 1, { subjectOf: () => "in.file" });
const rows = (count: number) => () => Array(count).keys();
const inParts = (count: number, step: Step) =>
  each(rows(count), retry(step), { concurrency: CONCURRENCY, onError: console.error });
await compareTenfold(
  "aggregate",
  async (count) => await consuming(inParts(count, sum((row) => row as number)), 1) / count,
);

/** How much the heap has grown by the last part, while each part changes one state of 50 KB. */
async function heldBy(count: number): Promise<number> {
  const seed = { rows: 0, text: "x".repeat(50_000) };
  const add = aggregate((state) => ({ ...state, rows: state.rows + 1 }), seed, {
    store,
    name: newName(),
    key: () => "all",
  });
  let [before, held] = [0, 0];
  const start = tap(() => before = heapKilobytes());
  const end = tap(() => held = heapKilobytes() - before);
  await consuming(new Pipeline(start, inParts(count, add), end) as Step, 1);
  return held;
}
const held = { "600 parts": await heldBy(600), "6,000 parts": await heldBy(6000) };
table("The heap that one message holds, with a state of 50 KB", held, "KB");
verdict("6,000 parts", held["6,000 parts"], { atMost: 1000 }, " KB");
