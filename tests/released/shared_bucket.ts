// Workers of a release and of today's source take turns with messages that wait, on one bucket.

import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import { Kvm } from "@nats-io/kv";
import { Postponed } from "@msgpipe/msgpipe";
import { consume } from "@msgpipe/msgpipe/jetstream";

import { isDown, lasting } from "../jetstream/doubts.ts";
import { withStreams } from "../jetstream/streams.ts";
import { never, until } from "../support/basics.ts";
import { sourceOf } from "./checkout.ts";

type Work = (payload: string, crash: () => Promise<unknown>) => unknown;

export function testSharedBucket(commit: string): void {
  for (const kind of ["ordered", "outage.store"]) {
    const workers = `with ${kind}, workers of ${commit} and of today`;

    Deno.test(`${workers} take no clean stop of the other for a crash`, async () => {
      await using t = await withBothVersions(commit, kind);
      await t.send("a", "b", "c");
      for (const version of ["old", "new", "old", "new", "old", "new", "old"] as const) {
        const seen = new Set<string>();
        const postpone: Work = (payload) => (seen.add(payload), Promise.reject(new Postponed(100)));
        const { runner } = await t.start(version, postpone, 4);
        await until(() => seen.size === 3);
        await runner.stop();
      }
      // Suspected messages would run one at a time.
      let running = 0;
      const meet = () => (running++, until(() => running === 3));
      const { runner } = await t.start("new", meet, 4);
      await until(() => runner.stats.ok === 3);
      await runner.stop();
      assert.deepEqual(await t.texts("DEAD"), []);
    });

    Deno.test(`${workers} count a message's crashes together`, async () => {
      await using t = await withBothVersions(commit, kind);
      await t.send("poison", "healthy");
      const work: Work = (payload, crash) => payload === "poison" ? crash() : lasting(50);
      // The first crash spends the attempt, and the other three are isolated runs.
      for (const version of ["old", "old", "old", "new"] as const) {
        const { runner } = await t.start(version, work, 1);
        await runner.done.catch(() => {});
      }
      const { runner } = await t.start("new", work, 1);
      await t.settled();
      await runner.stop();
      assert.deepEqual(await t.texts("DEAD"), ["poison"]);
    });
  }
}

async function withBothVersions(commit: string, kind: string) {
  await using stack = new AsyncDisposableStack();
  const { dir } = stack.use(await sourceOf(commit));
  const released = await import(pathToFileURL(`${dir}/src/jetstream/mod.ts`).href);
  const versions = { old: released.consume as typeof consume, new: consume };
  const t = stack.use(await withStreams());
  await new Kvm(t.nc).create("shared");

  async function start(
    version: keyof typeof versions,
    work: Work,
    attempts: number,
  ) {
    const nc = await t.open();
    const store = await new Kvm(nc).open("shared");
    const crash = () => nc.flush().then(() => nc.close()).then(never);
    const runner = await versions[version](nc, async (msg) => {
      await work(new TextDecoder().decode(msg.data), crash);
      return msg as never;
    }, {
      stream: "IN",
      consumer: { durable_name: "c", ack_wait: 2e9 },
      deadLetter: "dead.in",
      ...kind === "ordered" ? { ordered: { store, leaseMs: 2000 } } : { outage: { store, isDown } },
      key: (msg) => new TextDecoder().decode(msg.data),
      concurrency: 8,
      onError() {},
      attempts,
    });
    return { runner };
  }
  const kept = stack.move();
  return { ...t, start, [Symbol.asyncDispose]: () => kept.disposeAsync() };
}
