// A worker process for the chaos run of the five jobs: restore, limit, charge, remind and total.

import { openSync, writeSync } from "node:fs";
import { jetstreamManager } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { aggregate, consume, persist, schedule } from "@msgpipe/msgpipe/jetstream";
import {
  type Bucket,
  json,
  map,
  offload,
  once,
  provide,
  rateLimit,
  restore,
  tap,
} from "@msgpipe/msgpipe/steps";
import { RATE } from "./jobs_history.ts";
import type { WorkerPlan } from "./worker.ts";

export interface Order {
  n: number;
  account: string;
  scan: string;
}
export type Reminder = Order & { chargedBy: number; total: number; dueAt: number };

const { servers, dir, partitions }: WorkerPlan = JSON.parse(Deno.args[0]);
const [errors, history] = ["errors", "history"].map((name) => openSync(`${dir}/${name}`, "a"));
const note = (line: string) => writeSync(history, `${line}\n`);
const onError = (error: unknown) => writeSync(errors, `${`${error}`.replaceAll("\n", " ")}\n`);

try {
  const nc = await connect({
    servers,
    ignoreClusterUpdates: true,
    waitOnFirstConnect: true,
    maxReconnectAttempts: -1,
    reconnectTimeWait: 100,
  });
  const store = await new Kvm(nc).open("leases");
  const files = await new Objm(nc).open("files");
  const { config } = await (await jetstreamManager(nc)).streams.info("OUT");

  /** The same bucket, which notes each result that it has taken. */
  const results: Bucket = {
    get: (key) => store.get(key),
    create: (key, data) => store.create(key, data),
    put: (key, data) => store.put(key, data),
    async update(key, data, revision) {
      const written = await store.update(key, data, revision);
      const { result } = JSON.parse(new TextDecoder().decode(data));
      if (result) note(`kept ${Deno.pid} ${result.n}`);
      return written;
    },
  };
  const charge = async ({ n }: Order) => {
    note(`effect ${Deno.pid} ${n}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
    return { n, by: Deno.pid };
  };
  const tenantOf = ({ n }: Order) => n % 2;

  const charging = new Pipeline(
    restore({ store: files }),
    json<Order>(),
    rateLimit({ ...RATE, key: tenantOf, store, name: "api" }),
    tap((order) => note(`passed ${tenantOf(order)} ${Date.now()}`)),
    once("charge", charge, { store: results, key: ({ n }) => n, leaseMs: 4000 }),
    provide("order", (order) => order),
    aggregate((sum, { n }) => sum + n, 0, { store, name: "sum", key: ({ account }) => account }),
    map((total, { context }): Reminder => (
      { ...context.order, chargedBy: context.charge.by, total, dueAt: Date.now() + 1000 }
    )),
  );
  const pipeline = new Pipeline(
    charging,
    provide("dueAt", ({ dueAt }) => dueAt),
    offload({ store: files, overBytes: 1000 }),
    config.allow_msg_schedules
      ? schedule(nc, "out.due", { waitOn: "out.wait", at: (_, msg) => msg.context.dueAt as number })
      : persist(nc, "out.due"),
    tap(() => {
      if (Math.random() < 0.05) throw new Error("the last step has failed");
    }),
  );
  const runner = await consume(nc, pipeline, {
    stream: "IN",
    consumer: { durable_name: "c", filter_subject: "in.{partition}.>", ack_wait: 2e9 },
    deadLetter: "dead.n",
    ordered: { store, partitions, leaseMs: 2000 },
    key: (msg) => msg.subject,
    concurrency: 32,
    attempts: 50,
    backoff: 100,
    // Its only dependency is NATS.
    outage: { isDown: () => false },
    onError,
  });
  await runner.done;
} catch (error) {
  onError(`the worker ends: ${error}`);
  Deno.exitCode = 1;
}
Deno.exit();
