import assert from "node:assert/strict";
import { arrived } from "../../../src/jetstream/consume/attempts.ts";
import {
  examineInOrder,
  SharedSuspects,
  suspicionOf,
} from "../../../src/jetstream/consume/suspects.ts";
import { CrashRecord } from "../../../src/jetstream/consume/crash_record.ts";
import { bucket, holder } from "../parts.ts";

const TWO = { attempts: 2, outage: undefined };

Deno.test("a message past its attempts is a suspect for three deliveries, and then guilty", () => {
  const of = (deliveries: number, excused = 0) =>
    suspicionOf({ ...arrived(deliveries), excused }, 2);
  assert.deepEqual([of(2), of(3), of(5), of(6)], ["none", "suspect", "suspect", "guilty"]);
  assert.deepEqual([of(6, 4), of(6, 1)], ["none", "suspect"]);
});

Deno.test("nothing is pulled beside a suspect, and the message after one is pulled alone", async () => {
  const { job, told } = holder();
  let flushes = 0;
  const suspects = new SharedSuspects(
    { flush: () => Promise.resolve(flushes++) } as never,
    TWO,
    undefined,
    assert.fail,
  );
  const [suspect, handedBack, healthy] = [job(1, { count: 3 }), job(2, { count: 3 }), job(3)];
  assert.equal(suspects.mostToPull(() => false), 1);
  suspects.examine(suspect);
  await suspect.alone!.before();
  assert.deepEqual([suspects.mostToPull(() => false), flushes], [0, 2]);
  // If the process crashes now, it comes back after one to two times `ack_wait`.
  assert.match(told.join(), /^1 -NAK {"delay":(1\d{3}|2000)000000}$/);
  suspect.alone!.after();
  suspects.keepAlive(suspect.delivery, 1000);
  assert.deepEqual([suspects.mostToPull(() => false), told[1]], [1, "1 +WPI"]);

  suspects.examine(handedBack);
  handedBack.delivery.nakUncounted();
  suspects.examine(healthy);
  assert.deepEqual([suspects.mostToPull(() => false), healthy.alone], [Infinity, undefined]);
});

Deno.test("a guilty message is not run, and carries the error of a letter that was not stored", () => {
  const { job, deliver } = holder();
  const suspects = new SharedSuspects({} as never, TWO, undefined, assert.fail);
  deliver(2).deadLetterFailed("the first error");
  const jobs = [job(1, { count: 6 }), job(2, { count: 6 })];
  for (const one of jobs) suspects.examine(one);
  assert.match(`${jobs[0].fault!.error}`, /given up unrun after 6 deliveries/);
  assert.deepEqual(jobs[1].delivery.attempts.condemned, { error: "the first error" });
  assert.deepEqual(jobs.map(({ alone }) => alone), [undefined, undefined]);
});

Deno.test("with isDown and no bucket, the count gives no message up, and that is said once", () => {
  const reports: unknown[] = [];
  const settings = { attempts: 2, outage: { after: 1, backoff: () => 1, isDown: () => false } };
  const report = (error: Error) => reports.push(Reflect.get(error, "code"));
  const suspects = new SharedSuspects({} as never, settings, undefined, report);
  const jobs = [1, 2].map((seq) => holder().job(seq, { count: 50 }));
  for (const job of jobs) suspects.examine(job);
  assert.ok(jobs.every(({ alone, fault }) => alone && !fault));
  assert.deepEqual(reports, ["CRASH_IN_DOUBT"]);
});

/** A new owner begins to run the message alone. */
async function begin(store: ReturnType<typeof bucket>, seq: number) {
  const [record, job] = [new CrashRecord(store, "k"), holder().job(seq, { count: 50 })];
  let checks = 0;
  examineInOrder(job, 2, record, () => checks++);
  await job.alone!.before();
  assert.equal(checks, 1);
  return { record, job };
}

Deno.test("a suspect is given up after three recorded runs that never ended", async () => {
  const store = bucket();
  for (let crash = 0; crash < 3; crash++) {
    assert.equal((await begin(store, 1)).job.fault, undefined);
  }
  await (await begin(store, 2)).job.alone!.after();
  await (await begin(store, 3)).record.end();
  assert.deepEqual(store.json("k"), { v: 1, runs: { 1: 3 }, storedAt: { 1: 1 } });
  assert.match(`${(await begin(store, 1)).job.fault!.error}`, /given up unrun/);
});

Deno.test("recorded runs count for the message that was stored at their time, or if they have none", async () => {
  const fixture = new URL("../../fixtures/solo_runs.v1.json", import.meta.url);
  const crashesOf = async (sequence: number, time: number) => {
    const store = bucket();
    await store.put("k", await Deno.readFile(fixture));
    return await new CrashRecord(store, "k").begin(sequence, time);
  };
  const [then, later] = [1798160000000000000, 1798160001000000000];
  const found = [await crashesOf(17, then), await crashesOf(17, later), await crashesOf(18, later)];
  assert.deepEqual(found, [3, 0, 2]);
});

Deno.test("a record that was stored though its write failed is no crash", async () => {
  const store = bucket();
  const unconfirmed = (...args: Parameters<typeof store.update>) =>
    store.update(...args).then(() => Promise.reject(new Error("timeout")));
  const record = new CrashRecord({ ...store, create: unconfirmed, update: unconfirmed }, "k");
  for (let tries = 0; tries < 5; tries++) await assert.rejects(record.begin(1, 1), /timeout/);
  assert.deepEqual(store.json("k").runs, { 1: 1 });
});

Deno.test("recorded hand-backs add up, clear a suspect, and go with the ack floor", async () => {
  const store = bucket();
  for (const count of [1, 2, 3]) {
    const held = [1, 2].map((seq) => holder().deliver(seq, { count }));
    await new CrashRecord(store, "k").saveHandBacks(held, count === 3 ? 1 : 0);
  }
  assert.deepEqual(store.json("k.hand-backs"), { v: 1, handBacks: { 2: 3 } });
  const record = new CrashRecord(store, "k");
  await record.load();
  const jobs = [5, 6].map((count) => holder().job(2, { count }));
  for (const job of jobs) examineInOrder(job, 2, record, () => {});
  assert.deepEqual(jobs.map(({ alone }) => !!alone), [false, true]);
});

Deno.test("hand-backs of version 1 are read", async () => {
  const store = bucket();
  const fixture = new URL("../../fixtures/hand_backs.v1.json", import.meta.url);
  await store.put("k.hand-backs", await Deno.readFile(fixture));
  const record = new CrashRecord(store, "k");
  await record.load();
  assert.deepEqual([17, 18, 19].map((seq) => record.handBacksOf(seq)), [1, 3, 0]);
});
