/**
 * What parking costs, on a consumer with default settings. The pipeline is the relay, whose steps
 * cost almost nothing, so that all of the difference shows. Name parts to run only those:
 *
 *     deno run -A --v8-flags=--expose-gc bench/parking.ts [others idle drain takeover memory]
 */

import { jetstreamManager } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { consume, persist, type Runner } from "@msgpipe/msgpipe/jetstream";
import { json, tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { keyToken, pack } from "../src/jetstream/parking/parked_message.ts";
import { nanosEach, pause, perSecond, race, retained, table, verdict } from "./measure.ts";
import { ORDER_SMALL } from "./orders.ts";
import { fillStream, recreateStream } from "./streams.ts";

const HOUR_MS = 3_600_000;
const ROUNDS = 5;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const jsm = await jetstreamManager(nc, { timeout: 60_000 });

interface Setting {
  /** The keys below this number fail. */
  dead?: number;
  park?: string | undefined;
  stepMs?: number;
}

const keyOf = (msg: MutableMsg) => msg.subject.slice("in.".length);
const fill = (count: number, keys: number) =>
  fillStream(nc, count, { subjectOf: (n) => `in.${n % keys}` });

async function start({ dead = 0, park, stepMs }: Setting): Promise<Runner> {
  const call = tap((_, msg) => {
    if (Number(keyOf(msg)) < dead) throw new Error("the endpoint is down");
    return stepMs && pause(stepMs);
  });
  return await consume(nc, new Pipeline(json(), call, persist(nc, "out")), {
    stream: "IN",
    consumer: "c",
    deadLetter: false,
    ordered: { store: await new Kvm(nc).create("leases"), park },
    key: keyOf,
    concurrency: 256,
    backoff: HOUR_MS,
    onError: (error, msg) => msg ?? console.error(error),
  });
}

/** Stores copies as an earlier owner would have left them. Their originals are in no stream. */
async function seed(park: string, count: number, keys: number): Promise<void> {
  await recreateStream(jsm, "PARKED", "parked.>");
  for (let n = 1; n <= count; n++) {
    const key = `${n % keys}`;
    const ack = `$JS.ACK.IN.c.1.${1e9 + n}.${n}.1700000000000000000.0`;
    const payload = pack({ v: 1, key, subject: `in.${key}`, ack }, ORDER_SMALL);
    const subject = `${park}.IN.c.0.${keyToken(key)}`;
    if (n % 2000 && n < count) nc.publish(subject, payload);
    else await nc.request(subject, payload, { timeout: 60_000 });
  }
}

async function until(condition: () => boolean): Promise<void> {
  while (!condition()) await pause(2);
}

/** Nanoseconds for each of `counted` messages, from when it has its partition until `isDone`. */
async function time(setting: Setting, counted: number, isDone: (runner: Runner) => boolean) {
  await using runner = await start(setting);
  await until(() => runner.stats.partitions!.length > 0);
  return await nanosEach(counted, () => until(() => isDone(runner)));
}

async function others(): Promise<void> {
  const [count, healthy] = [50_000, 45_000];
  const streams = await fill(count, 1000);
  await seed("parked.dead", 100_000, 100);
  const nanos = await race({
    "none is dead": async () => {
      await streams.reset();
      return time({ park: "parked.none" }, healthy, ({ stats }) => stats.ok === count);
    },
    "100 are dead": async () => {
      await streams.reset();
      const setting = { park: "parked.dead", dead: 100 };
      return time(setting, healthy, ({ stats }) => stats.ok === healthy);
    },
  }, ROUNDS);
  const title = "900 healthy keys, while 100 with 100,000 parked messages get their share of more";
  table(title, perSecond(nanos), "msg/s");
  verdict("the healthy keys", nanos["none is dead"] / nanos["100 are dead"], { atLeast: 0.9 });
}

async function idle(): Promise<void> {
  const count = 30_000;
  const streams = await fill(count, 1000);
  await seed("parked.idle", 0, 1);
  const run = (park?: string) => async () => {
    await streams.reset();
    return time({ park }, count, ({ stats }) => stats.ok === count);
  };
  const nanos = await race({ ordered: run(), "with park": run("parked.idle") }, 2 * ROUNDS + 1);
  table("1,000 keys, and nothing is parked", perSecond(nanos), "msg/s");
  verdict("with park", nanos.ordered / nanos["with park"], { atLeast: 0.97 });
}

async function drain(): Promise<void> {
  const count = 20_000;
  const streams = await fill(count, 100);
  for (const stepMs of [0, 5]) {
    const setting = { park: "parked.drain", stepMs };
    const isDone = ({ stats }: Runner) => stats.ok === count && stats.parkedKeys === 0;
    const nanos = await race({
      "never parked": async () => {
        await streams.reset();
        await seed(setting.park, 0, 1);
        return time(setting, count, isDone);
      },
      draining: async () => {
        await streams.reset();
        await jsm.consumers.delete("IN", "c");
        await jsm.consumers.add("IN", {
          durable_name: "c",
          ack_policy: "explicit",
          deliver_policy: "new",
        });
        await seed(setting.park, count, 100);
        return time(setting, count, isDone);
      },
    }, 3);
    table(`100 keys, with a step of ${stepMs} ms`, perSecond(nanos), "msg/s");
    verdict("draining", nanos["never parked"] / nanos.draining, { atLeast: 0.5 });
  }
}

/** Milliseconds until a new owner has run a message, and until it has scheduled each parked key. */
async function takeOver(keys: number): Promise<{ first: number; all: number }> {
  const setting = { park: "parked.takeover", dead: keys };
  await (await fill(0, 1)).reset();
  await seed(setting.park, keys, keys);
  {
    await using former = await start(setting);
    await until(() => former.stats.failed === keys && former.stats.partitions!.length > 0);
  }
  await nc.request(`in.${keys}`, ORDER_SMALL);
  const startedAt = performance.now();
  await using runner = await start(setting);
  await until(() => runner.stats.ok === 1);
  const first = performance.now() - startedAt;
  await until(() => runner.stats.pending === keys);
  if (runner.stats.failed > 0) throw new Error("a key has run before it was due");
  return { first, all: performance.now() - startedAt };
}

async function takeover(): Promise<void> {
  const [none, many] = [await takeOver(0), await takeOver(10_000)];
  table("A takeover, until its first message has run", {
    "no key is parked": none.first,
    "10,000 keys are parked": many.first,
    "until each of those is scheduled": many.all,
  }, "ms");
  verdict("longer by", many.first - none.first, { atMost: 2000 }, " ms");
}

async function memory(): Promise<void> {
  await (await fill(1_000_000, 1000)).reset();
  await seed("parked.memory", 0, 1);
  await using runner = await start({ park: "parked.memory", dead: 1000 });
  const sizes: Record<string, number> = {};
  for (const mark of [100_000, 1_000_000]) {
    runner.resume();
    await until(() => runner.stats.parkedMessages! >= mark);
    runner.pause();
    await pause(1000);
    sizes[`${mark.toLocaleString("en")} are parked`] = await retained();
  }
  table("Memory of a worker that parks the messages of 1,000 keys", sizes, "KB");
  const [few, many] = Object.values(sizes);
  verdict("growth", many / few, { atMost: 1.1 });
}

const PARTS: Record<string, () => Promise<void>> = { others, idle, drain, takeover, memory };
for (const name of Deno.args.length ? Deno.args : Object.keys(PARTS)) await PARTS[name]();
