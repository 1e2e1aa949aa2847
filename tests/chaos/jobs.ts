/** Runs `once`, `schedule`, `rateLimit`, `aggregate`, `offload` and `restore` while workers are killed. */

import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import * as fc from "fast-check";
import { MutableMsg } from "@msgpipe/msgpipe";
import { partitionOf } from "@msgpipe/msgpipe/jetstream";
import { offload, restore } from "@msgpipe/msgpipe/steps";
import { entryId, entryKey } from "../../src/internal/store/keys.ts";
import { message } from "../support/basics.ts";
import { isAtLeast } from "../support/nats.ts";
import type { Plan } from "./chaos.ts";
import { checkJobs } from "./jobs_history.ts";
import type { Order, Reminder } from "./jobs_worker.ts";
import { startWorkers, WORKERS } from "./workers.ts";
import { insist, PATIENCE_MS, startInfrastructure } from "./infrastructure.ts";

const PARTITIONS = 3;
const ACCOUNTS = 60;

/** Every hundredth has a scan, of two chunks in the object store. */
const orderOf = (n: number): Order => ({
  n,
  account: `k${n % ACCOUNTS}`,
  scan: n % 100 ? "" : `${n}`.padEnd(200_000, "scan"),
});

/** Every count in `wrong` must be 0. On a server older than 2.12, `persist` stands in for `schedule`. */
export async function jobsChaos({ fault, messages, kills, seed }: Plan) {
  await using infrastructure = await startInfrastructure(fault);
  const { urls, nc, js, jsm, info } = infrastructure;
  const schedules = isAtLeast("2.12");
  if (schedules) await insist(() => jsm.streams.update("OUT", { allow_msg_schedules: true }));
  const files = await insist(() => new Objm(nc).create("files", { replicas: urls.length }));

  const moving = offload({ store: files, overBytes: 1000 });
  const lastOf = new Map<string, number>();
  /** By order, its account's total up to it. */
  const totals: number[] = [];
  await Promise.all(Array.from({ length: ACCOUNTS }, async (_, first) => {
    for (let n = first; n < messages; n += ACCOUNTS) {
      const order = orderOf(n);
      const partition = partitionOf(order.account, PARTITIONS);
      const { data } = await insist(() => moving(message(JSON.stringify(order))));
      const send = () => js.publish(`in.${partition}.${order.account}`, data, { msgID: `${n}` });
      const { seq } = await insist(send);
      lastOf.set(`c-${partition}`, Math.max(seq, lastOf.get(`c-${partition}`) ?? 0));
      totals[n] = n + (totals[n - ACCOUNTS] ?? 0);
    }
  }));

  const plan = { servers: urls, keys: undefined, partitions: PARTITIONS, ordered: true };
  await using workers = await startWorkers("jobs_worker.ts", plan);
  let outputs = 0;
  async function whileGrowing(isDone: () => unknown): Promise<void> {
    for (let grewAt = Date.now(); !await isDone();) {
      await new Promise((resolve) => setTimeout(resolve, 20));
      const now = (await info("OUT")).state.messages;
      if (now > outputs) [outputs, grewAt] = [now, Date.now()];
      if (Date.now() - grewAt < PATIENCE_MS) continue;
      throw new Error(`no progress past ${outputs}: ${JSON.stringify(workers.errors(), null, 1)}`);
    }
  }

  const failServer = (stream: string) => async () => {
    workers.note("server down");
    await infrastructure.failServer(stream)();
    workers.note("server up");
  };
  const moments = fc.noBias(fc.tuple(fc.nat(Math.floor(messages * 0.9)), fc.nat(WORKERS - 1)));
  const faults = [
    ...(await fc.sample(moments, { seed, numRuns: kills }))
      .map(([at, victim]) => ({ at, cause: () => workers.kill(victim) })),
    { at: messages * 0.3, cause: failServer("OUT") },
    { at: messages * 0.6, cause: failServer("KV_leases") },
  ].sort((a, b) => a.at - b.at);
  let faultsMidRun = 0;
  for (const { at, cause } of faults) {
    await whileGrowing(() => outputs > at);
    if (outputs < messages) faultsMidRun++;
    await cause();
  }
  for (const [durable, sequence] of lastOf) {
    await whileGrowing(async () => {
      const consumer = await insist(() => jsm.consumers.info("IN", durable));
      return consumer.delivered.stream_seq >= sequence && consumer.num_ack_pending === 0;
    });
  }
  await whileGrowing(async () => {
    const { state } = await insist(() =>
      jsm.streams.info("OUT", { subjects_filter: "out.wait.*" })
    );
    return state.messages > 0 && !state.subjects;
  });
  await insist(() => js.publish("out.end", "", { msgID: "end" }));

  const history = workers.history();
  const chargers = new Set(history.filter((line) => line.startsWith("effect ")));
  const counts = Array<number>(messages).fill(0);
  const seen = { early: 0, changed: 0 };
  /** By order, when it was last published. */
  const publishedAt: number[] = [];
  let scheduledAgain = 0;
  const restoring = restore({ store: files });
  const reading = await insist(async () =>
    await (await js.consumers.get("OUT")).consume({ max_messages: 2000, expires: 2000 })
  );
  for await (const msg of reading) {
    if (msg.subject === "out.end") break;
    const restored = await insist(() => restoring(new MutableMsg(msg)));
    const { n, scan, chargedBy, total, dueAt } = restored.json<Reminder>();
    // A server that restarts forgets the ids of the schedules that have fired.
    const isForgotten = (at: number) => publishedAt[n] <= at && at <= msg.time.getTime();
    if (schedules && infrastructure.restarts.some(isForgotten)) scheduledAgain++;
    else counts[n]++;
    publishedAt[n] = msg.time.getTime();
    if (schedules && msg.time.getTime() < dueAt) seen.early++;
    const isRight = scan === orderOf(n).scan && total === totals[n];
    if (!isRight || !chargers.has(`effect ${chargedBy} ${n}`)) seen.changed++;
  }

  const store = await new Kvm(nc).open("leases");
  let wrongTotals = 0;
  for (let n = messages - ACCOUNTS; n < messages; n++) {
    const key = await entryKey(entryId("sum", orderOf(n).account, "aggregate"));
    const entry = await insist(() => store.get(key));
    if (entry?.json<{ state: number }>().state !== totals[n]) wrongTotals++;
  }

  const { repeatedAfterKill, ...broken } = checkJobs(history);
  return {
    server: nc.info?.version,
    faults: faults.length,
    faultsMidRun,
    repeatedAfterKill,
    scheduledAgain,
    wrong: {
      missing: counts.filter((count) => count === 0).length,
      duplicated: counts.filter((count) => count > 1).length,
      dead: (await info("DEAD")).state.messages,
      wrongTotals,
      endedByItself: workers.endedByItself(),
      ...seen,
      ...broken,
    },
    errors: workers.errors(),
  };
}
