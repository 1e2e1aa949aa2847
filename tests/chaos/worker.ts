// A worker process for the chaos run: stream in, edit the JSON, persist, ack.

import { openSync, readdirSync, writeSync } from "node:fs";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { filter, json, map, tap } from "@msgpipe/msgpipe/steps";
import { blockIfDue, failUntilLeftAlone, LONG_BACKOFF_MS } from "./hardships.ts";
import { HELD } from "./noise.ts";
import { COULD_NOT_START } from "./workers.ts";

export interface WorkerPlan {
  servers: string[];
  /**
   * Where the errors and the history go. While it holds a file `down`, every message fails, and while
   * it holds `dead-7`, those of each key whose number ends in 7.
   */
  dir: string;
  /** With keys, some runs fail, and each run is written to the history. */
  keys: number | undefined;
  partitions: number;
  ordered: boolean;
  parks?: boolean;
  /** How many messages there are, and the share of them whose step blocks the event loop. */
  messages?: number;
  blocking?: number;
}

const plan: WorkerPlan = JSON.parse(Deno.args[0]);
const { servers, dir, keys, partitions, ordered, messages = 0, blocking = 0 } = plan;
const [errors, history] = ["errors", "history"].map((name) => openSync(`${dir}/${name}`, "a"));
class Down extends Error {}
let files: string[] = [];
setInterval(() => files = readdirSync(dir), 50);

const nc = await connect({
  servers,
  ignoreClusterUpdates: true,
  waitOnFirstConnect: true,
  maxReconnectAttempts: -1,
  reconnectTimeWait: 100,
});
const record = (event: string) =>
  tap(({ n }: { n: number }) => keys && writeSync(history, `${event} ${Deno.pid} ${n}\n`));
const pipeline = new Pipeline(
  filter((_, msg) => {
    if (msg.string() === HELD) throw new Postponed(500);
    return !msg.subject.endsWith(".noise");
  }),
  json<{ n: number }>(),
  record("start"),
  tap(({ n }) => blockIfDue(n, messages, blocking)),
  map(async ({ n }) => {
    await new Promise((resolve) => setTimeout(resolve, 5));
    if (files.includes("down")) throw new Down("the dependency is down");
    if (keys && files.includes(`dead-${n % keys % 10}`)) {
      throw new Error("the key's endpoint is dead");
    }
    if (keys && Math.random() < 0.02) throw new Error("the dependency has failed");
    // With `outage` and no bucket, a count of attempts does not outlive its process.
    if (ordered || !keys) failUntilLeftAlone(n, messages, dir);
    // Different bytes on each delivery, so that only the output id can tell a duplicate.
    return { n, at: performance.now() };
  }),
  persist(nc, "out.n", { timeoutMs: 2000 }),
  record("end"),
);

const onError = (error: unknown) => writeSync(errors, `${`${error}`.replaceAll("\n", " ")}\n`);
const outage = { isDown: (error: unknown) => error instanceof Down };
let hasStarted = false;
try {
  const runner = await consume(nc, pipeline, {
    stream: "IN",
    deadLetter: "dead.n",
    onError,
    ...keys
      ? {
        concurrency: 128,
        attempts: 20,
        backoff: [20, 20, 20, LONG_BACKOFF_MS],
        outage,
        key: (msg) => msg.subject,
      }
      : { concurrency: 32, attempts: 50, backoff: [200, 200, 500, 1000, LONG_BACKOFF_MS] },
    ...ordered
      ? {
        consumer: { durable_name: "c", filter_subject: "in.{partition}.>" },
        ordered: {
          store: await new Kvm(nc).open("leases"),
          partitions,
          leaseMs: 2000,
          park: plan.parks ? "parked" : undefined,
        },
      }
      : { consumer: "c" },
  });
  hasStarted = true;
  Deno.addSignalListener("SIGTERM", () => runner.stop());
  await runner.done;
} catch (error) {
  onError(`the worker ends: ${error}`);
  Deno.exitCode = hasStarted || keys ? 1 : COULD_NOT_START;
}
Deno.exit();
