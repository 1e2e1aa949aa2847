// A worker process for the chaos run: stream in, edit the JSON, confirmed write, ack.

import { existsSync, openSync, writeSync } from "node:fs";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { filter, json, map, tap } from "@msgpipe/msgpipe/steps";
import { HELD } from "./noise.ts";
import { COULD_NOT_START } from "./workers.ts";

export interface WorkerPlan {
  servers: string[];
  /** Where the errors and the history go. While it holds a file `down`, every message fails. */
  dir: string;
  /** With keys, some runs fail, and each run is written to the history. */
  keys: number | undefined;
  partitions: number;
  ordered: boolean;
}

const { servers, dir, keys, partitions, ordered }: WorkerPlan = JSON.parse(Deno.args[0]);
const [errors, history] = ["errors", "history"].map((name) => openSync(`${dir}/${name}`, "a"));
class Down extends Error {}
let down = false;
setInterval(() => down = existsSync(`${dir}/down`), 50);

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
  map(async ({ n }) => {
    await new Promise((resolve) => setTimeout(resolve, 5));
    if (down) throw new Down("the dependency is down");
    if (keys && Math.random() < 0.02) throw new Error("the dependency has failed");
    // Different bytes on each delivery, so that only the output id can tell a double.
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
      ? { concurrency: 128, attempts: 20, backoff: 20, outage, key: (msg) => msg.subject }
      : { concurrency: 32, attempts: 50, backoff: [200, 200, 500, 1000] },
    ...ordered
      ? {
        consumer: { durable_name: "c", filter_subject: "in.{partition}.>" },
        ordered: { store: await new Kvm(nc).open("leases"), partitions, leaseMs: 2000 },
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
