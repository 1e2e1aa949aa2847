// The stored histories alone, on a bucket in memory and a fake clock.

import assert from "node:assert/strict";
import { Histories } from "../../../src/jetstream/consume/histories.ts";
import { HistoryStore, type StoredHistory } from "../../../src/jetstream/consume/history_store.ts";
import { fakeClock } from "../../run/fake_clock.ts";
import { bucket, holder } from "../parts.ts";

const STORED_AT = 1798160000000000000;
const fixture = (name: string) =>
  Deno.readFile(new URL(`../../fixtures/${name}.v1.json`, import.meta.url));

/** The histories of a shared consumer `c` with two attempts. Its ack floor is 20. */
function historiesAlone() {
  const clock = fakeClock();
  const [store, consumer] = [bucket(), holder()];
  const reports: string[] = [];
  const host = {
    nc: { isClosed: () => false, isDraining: () => false, info: {} },
    settings: { stream: "IN", consumer: "c", attempts: 2 },
    manager: { consumers: { info: () => Promise.resolve({ ack_floor: { stream_seq: 20 } }) } },
    report: (error: Error) => reports.push(Reflect.get(error, "code")),
  };
  const jobSource = Object.assign(consumer.jobSource, { durable: "c" });
  const histories = new Histories(host as never, store, () => [jobSource]);
  return {
    ...consumer,
    clock,
    store,
    histories,
    reports,
    sequences: async () => (await Array.fromAsync(histories.store.list())).map(({ seq }) => seq),
    /** What a worker knows of a redelivery, once it has read the bucket. */
    async restored(seq: number, count: number, storedAt = STORED_AT) {
      const delivery = consumer.deliver(seq, { count });
      delivery.msg.info.timestampNanos = storedAt;
      assert.ok(await histories.restore([delivery]));
      return delivery;
    },
    wait(job: ReturnType<typeof consumer.job>, ms: number) {
      const next = job.again(performance.now() + ms);
      histories.waitBegan(job);
      return next;
    },
    [Symbol.dispose]() {
      histories.close();
      clock[Symbol.dispose]();
    },
  };
}

const record = (seq: number, more: Partial<StoredHistory> = {}): StoredHistory => ({
  ...{ seq, storedAt: 1, consumer: "c", deliveries: 1, uncounted: 0, failures: 0, waits: 0 },
  ...more,
});

Deno.test("histories of version 1 are read, for the same message of the same consumer only", async () => {
  using t = historiesAlone();
  const { key, value } = JSON.parse(new TextDecoder().decode(await fixture("histories")));
  await t.store.put(key, new TextEncoder().encode(JSON.stringify(value)));
  const { wait } = value.messages[0];
  t.clock.setSystemTime(wait.dueAt - 1000);

  const { attempts, notBefore } = await t.restored(17, 4);
  const expected = { deliveries: 4, uncounted: 2, failures: 2, waits: 1, crashes: undefined, wait };
  assert.deepEqual([attempts, notBefore - performance.now()], [expected, 1000]);
  assert.equal((await t.restored(18, 9)).attempts.crashes, 3);
  const ofOthers = [await t.restored(17, 4, STORED_AT + 1e9), await t.restored(17, 3)];
  assert.deepEqual(ofOthers.map((one) => [one.attempts.failures, one.notBefore]), [[0, 0], [0, 0]]);

  t.clock.setSystemTime(0);
  const leftMs = (await t.restored(17, 4)).notBefore - performance.now();
  assert.equal(leftMs, wait.ms, "a clock that is far behind adds nothing to the whole wait");
});

Deno.test("the isolated runs and the clean stops that 0.2.0 recorded are read", async () => {
  using t = historiesAlone();
  await t.store.put("mp1-order.IN.c.shared", await fixture("solo_runs"));
  await t.store.put("mp1-order.IN.c.shared.hand-backs", await fixture("hand_backs"));
  const found = async (seq: number, storedAt: number) => {
    const { crashes, uncounted } = (await t.restored(seq, 9, storedAt)).attempts;
    return [crashes, uncounted];
  };
  assert.deepEqual(await found(17, STORED_AT), [3, 1]);
  assert.deepEqual(await found(17, STORED_AT + 1e9), [undefined, 1]);
  assert.deepEqual(await found(18, STORED_AT + 1e9), [2, 3]);
  assert.deepEqual(await found(19, STORED_AT), [undefined, 0]);
});

Deno.test("short retries are stored once in five seconds, and the record goes with its message", async () => {
  using t = historiesAlone();
  let job = t.job(1);
  const revisions = new Set<number>();
  for (let second = 1; second <= 12; second++) {
    job = t.wait(job, 1000);
    await t.clock.tickAsync(1000);
    for (const { revision } of t.store.entries.values()) revisions.add(revision);
    if (second === 5) assert.equal(revisions.size, 0);
  }
  assert.deepEqual([revisions.size, await t.sequences()], [2, [1]]);
  job.delivery.settle("ack");
  await t.histories.store.settled();
  assert.deepEqual(await t.sequences(), []);
});

Deno.test("a write that fails is reported once, and repeated while the message is held", async () => {
  using t = historiesAlone();
  t.store.down = true;
  const [, nakked] = [t.wait(t.job(1), 60_000), t.wait(t.job(2), 60_000)];
  await t.clock.tickAsync(3000);
  nakked.delivery.nakUncounted();
  t.store.down = false;
  await t.clock.tickAsync(1000);
  assert.deepEqual([await t.sequences(), t.reports], [[1], ["HISTORY_NOT_KEPT"]]);
});

Deno.test("a stop before a message's record is read, or its job is made, leaves the record whole", async () => {
  using t = historiesAlone();
  const wait = { since: 1, dueAt: Date.now() + 60_000, ms: 60_000, error: "no" };
  await t.histories.store.change(1, () => record(1, { failures: 2, key: "a", wait }));
  await t.histories.save([t.deliver(1, { count: 2 })]);
  await t.histories.save([await t.restored(1, 3, 1)]);
  const expected = record(1, { deliveries: 3, uncounted: 2, failures: 2, key: "a", wait });
  assert.deepEqual(await t.histories.store.readPage(0), [expected]);
});

Deno.test("an isolated run is one crash however often its write is repeated, and none once it ends", async () => {
  using t = historiesAlone();
  const delivery = t.deliver(1, { count: 9 });
  const crashes = async () => (await t.histories.store.readPage(0))[0].crashes;
  for (let tries = 0; tries < 3; tries++) await t.histories.beginIsolatedRun(delivery);
  assert.equal(await crashes(), 1);
  await t.histories.endIsolatedRun(delivery);
  assert.equal(await crashes(), 0);
});

Deno.test("records that are left over go once the ack floor has passed them, unless they are parked", async () => {
  using t = historiesAlone();
  const left = [record(1), record(2, { parked: true }), record(3, { consumer: "d" }), record(21)];
  for (const one of left) await t.histories.store.change(one.seq, () => one);
  await t.clock.tickAsync(256 * 5000);
  assert.deepEqual(await t.sequences(), [2, 3, 21]);
});

Deno.test("a page is bounded, and keeps the crashes and the oldest waits", async () => {
  const kv = bucket();
  let reports = 0;
  const store = new HistoryStore(kv, "IN", "c", () => reports++);
  const waiting = Array.from(
    { length: 1000 },
    (_, at) =>
      record(at * 8192, { wait: { since: 5000 - at, dueAt: 0, ms: 0, error: "é".repeat(256) } }),
  );
  const all = [record(1), ...waiting, record(2, { crashes: 1 })];
  await Promise.all(all.map((one) => store.change(one.seq, () => one)));
  const [{ value, revision }] = kv.entries.values();
  assert.deepEqual([revision, reports], [1, 1], "the changes share one write");
  assert.ok(value.length <= 256 * 1024 && value.length > 255 * 1024, `${value.length}`);
  const kept = await store.readPage(0);
  assert.deepEqual(kept, [all.at(-1), ...waiting.toReversed()].slice(0, kept.length));
});

Deno.test("workers that write to the same page lose none of each other's records", async () => {
  const kv = bucket();
  const stores = Array.from({ length: 8 }, () => new HistoryStore(kv, "IN", "c"));
  await Promise.all(stores.map((store, seq) => store.change(seq, () => record(seq))));
  assert.equal((await stores[0].readPage(0)).length, 8);
});
