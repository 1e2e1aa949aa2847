// A worker of a release and one of today's source, in one membership.

import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import { Kvm } from "@nats-io/kv";
import { consume, partitionOf, type Runner } from "@msgpipe/msgpipe/jetstream";

import { lasting } from "../jetstream/doubts.ts";
import { withPartitions } from "../jetstream/ordered/support.ts";
import { checkHistory } from "../chaos/history.ts";
import { until } from "../support/basics.ts";
import { sourceOf } from "./checkout.ts";

const PARTITIONS = 6;
const KEYS = 24;

export function testRollingDeploy(commit: string): void {
  const name = "share a membership in order, through a deploy and a rollback";
  Deno.test(`workers of ${commit} and of today ${name}`, () => deploy(commit));
}

async function deploy(commit: string): Promise<void> {
  await using stack = new AsyncDisposableStack();
  const { dir } = stack.use(await sourceOf(commit));
  const released = await import(pathToFileURL(`${dir}/src/jetstream/mod.ts`).href);
  const versions = { old: released.consume as typeof consume, new: consume };
  const t = stack.use(await withPartitions(PARTITIONS));

  let sent = 0;
  let isSending = true;
  const sending = (async () => {
    for (; isSending || sent % KEYS > 0; sent++) {
      const key = `k${sent % KEYS}`;
      await t.js.publish(`in.${partitionOf(key, PARTITIONS)}.${key}`, `${sent}`);
      if (sent % KEYS === 0) await lasting(30);
    }
  })();
  stack.defer(() => (isSending = false, sending));

  const history: string[] = [];
  const hasFailed = new Set<number>();
  async function start(version: keyof typeof versions) {
    const nc = await t.open();
    const runner = await versions[version](nc, async (msg) => {
      const n = Number(new TextDecoder().decode(msg.data));
      history.push(`start ${version} ${n}`);
      await lasting(5);
      // So that each handover finds keys that wait for a retry.
      if (n % 53 === 0 && !hasFailed.has(n)) throw (hasFailed.add(n), new Error("the first run"));
      history.push(`end ${version} ${n}`);
      return msg as never;
    }, {
      stream: "IN",
      consumer: { durable_name: "c", filter_subject: "in.{partition}.>", ack_wait: 3e9 },
      deadLetter: "dead.in",
      ordered: { store: await new Kvm(nc).open("leases"), partitions: PARTITIONS, leaseMs: 5000 },
      key: (msg) => msg.subject,
      concurrency: 16,
      backoff: 100,
      onError() {},
    });
    stack.defer(() => runner.stop().catch(() => {}));
    return { runner, nc };
  }
  /** Waits until they own even shares, and each has worked on its own. */
  async function share(...workers: { runner: Runner }[]) {
    const owned = () => workers.map(({ runner }) => runner.stats.partitions!);
    await until(() =>
      owned().every(({ length }) => length === PARTITIONS / workers.length) &&
      new Set(owned().flat()).size === PARTITIONS
    );
    const before = workers.map(({ runner }) => runner.stats.ok);
    await until(() => workers.every(({ runner }, at) => runner.stats.ok > before[at] + 50));
  }

  const [old1, old2] = [await start("old"), await start("old")];
  await share(old1, old2);
  const new1 = await start("new");
  await share(old1, old2, new1);
  await old1.runner.stop();
  await share(old2, new1);
  // Each version also takes over from a crash of the other.
  await old2.nc.close();
  await share(new1);
  const [old3, new2] = [await start("old"), await start("new")];
  await share(new1, new2, old3);
  await new1.runner.stop();
  await share(new2, old3);
  await new2.nc.close();
  await share(old3);

  isSending = false;
  await sending;
  await t.settled();
  const { outOfOrder, endedStale, examples } = checkHistory(history, sent, KEYS);
  assert.deepEqual([outOfOrder, endedStale, await t.texts("DEAD")], [0, 0, []], `${examples}`);
}
