import assert from "node:assert/strict";
import { arrived } from "../../../src/jetstream/consume/attempts.ts";
import {
  CountedSuspects,
  RecordedSuspects,
  suspicionOf,
} from "../../../src/jetstream/consume/suspects.ts";
import { bucket, holder } from "../parts.ts";

Deno.test("a message past its attempts is a suspect for three deliveries, and then guilty", () => {
  const of = (deliveries: number, excused = 0) =>
    suspicionOf({ ...arrived(deliveries), excused }, 2);
  assert.deepEqual([of(2), of(3), of(5), of(6)], ["none", "suspect", "suspect", "guilty"]);
  assert.deepEqual([of(6, 4), of(6, 1)], ["none", "suspect"]);
});

Deno.test("nothing is pulled beside a suspect, and the message after one is pulled alone", async () => {
  const { job, told } = holder();
  let flushes = 0;
  const suspects = new CountedSuspects({ flush: () => Promise.resolve(flushes++) } as never, 2);
  const [suspect, handedBack, healthy] = [job(1, { count: 3 }), job(2, { count: 3 }), job(3)];
  assert.equal(suspects.mostToPull(), 1);
  suspects.examine(suspect);
  await suspect.alone!.before();
  assert.deepEqual([suspects.mostToPull(), flushes], [0, 2]);
  // If the process crashes now, it comes back after one to two times `ack_wait`.
  assert.match(told.join(), /^1 -NAK {"delay":(1\d{3}|2000)000000}$/);
  suspect.settle();
  suspects.keepAlive(suspect.delivery, 1000);
  assert.deepEqual([suspects.mostToPull(), told[1]], [1, "1 +WPI"]);

  suspects.examine(handedBack);
  handedBack.delivery.handBack();
  suspects.examine(healthy);
  assert.deepEqual([suspects.mostToPull(), healthy.alone], [Infinity, undefined]);
});

Deno.test("a guilty message is not run, and carries the error of a letter that was not stored", () => {
  const { job, deliver } = holder();
  const suspects = new CountedSuspects({} as never, 2);
  deliver(2).letterFailed("the first error");
  const jobs = [job(1, { count: 6 }), job(2, { count: 6 })];
  for (const one of jobs) suspects.examine(one);
  assert.match(`${jobs[0].fault!.error}`, /given up unrun after 6 deliveries/);
  assert.deepEqual(jobs[1].delivery.attempts.condemned, { error: "the first error" });
  assert.deepEqual(jobs.map(({ alone }) => alone), [undefined, undefined]);
});

Deno.test("a partition's suspect is given up after three recorded runs that never ended", async () => {
  const store = bucket();
  let checks = 0;
  /** A new owner begins to run the message. */
  async function begin(seq: number) {
    const [suspects, job] = [new RecordedSuspects(store, "k", 2), holder().job(seq, { count: 50 })];
    suspects.examine(job, () => checks++);
    await job.alone!.before();
    return { suspects, job };
  }
  for (let crash = 0; crash < 3; crash++) assert.equal((await begin(1)).job.fault, undefined);
  (await begin(2)).job.settle();
  assert.deepEqual([store.json("k"), checks], [{ v: 1, runs: { 1: 3 } }, 4]);

  const { suspects, job } = await begin(1);
  assert.match(`${job.fault!.error}`, /given up unrun/);
  suspects.close();
  job.settle();
  assert.deepEqual(store.json("k").runs, { 1: 3 }, "a former owner writes nothing");
});
