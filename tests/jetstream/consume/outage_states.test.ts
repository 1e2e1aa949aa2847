import assert from "node:assert/strict";
import { Dropped } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import type { DeliveryJob } from "../../../src/jetstream/consume/delivery_job.ts";
import { Outage } from "../../../src/jetstream/consume/outage.ts";
import { Scheduler } from "../../../src/run/scheduler.ts";
import { fakeClock } from "../../run/fake_clock.ts";
import { holder } from "../parts.ts";

const DOWN = new Error("down");

/**
 * An outage on a bare scheduler. It begins after three failures, and rests 100 ms, 200 ms and so on.
 * A run lasts until the test ends it. A failed message is ready again after 10 ms.
 */
function outageAlone() {
  const clock = fakeClock();
  const feed = holder();
  const running = new Map<number, PromiseWithResolvers<void>>();
  const reports: string[] = [];
  const step = tap((_, msg) => {
    const run = Promise.withResolvers<void>();
    running.set(Reflect.get(msg.source!, "seq"), run);
    return run.promise;
  });
  const onError = (error: unknown, msg: unknown) => msg || reports.push(Object(error).code);
  const scheduler: Scheduler<DeliveryJob> = new Scheduler(step, { concurrency: 9, onError }, {
    mayStart: (job) => (outage.started(job), true),
    ok: (job) => (job.delivery.answerNow("ack"), outage.succeeded(job)),
    dropped: (job) => job.delivery.answerNow("ack"),
    failed: (job, error) => (outage.failed(job.delivery, error), scheduler.retry(job, 10)),
    again: (job, notBefore) => job.again(notBefore),
    abandoned() {},
    room: () => outage.probe(),
  });
  const outage = new Outage({ after: 3, backoff: (rest) => rest * 100 }, scheduler);

  async function end(seqs: number[], error?: Error) {
    for (const seq of seqs) {
      const { resolve, reject } = running.get(seq)!;
      running.delete(seq);
      if (error) reject(error);
      else resolve();
      await clock.tickAsync(0);
    }
  }
  return {
    ...feed,
    outage,
    scheduler,
    clock,
    reports,
    arrive(...seqs: number[]) {
      for (const seq of seqs) {
        outage.received();
        scheduler.submit(feed.job(seq, { pending: 1 }));
      }
    },
    fail: (...seqs: number[]) => end(seqs, DOWN),
    drop: (seq: number) => end([seq], new Dropped("not ours")),
    succeed: (...seqs: number[]) => end(seqs),
    /** What is running after so long. */
    runningAfter: async (ms: number) => (await clock.tickAsync(ms), [...running.keys()]),
    failures: () => [...feed.held.values()].map(({ attempts }) => attempts.failures),
    [Symbol.dispose]: clock[Symbol.dispose],
  };
}

Deno.test("an outage begins with the third different message, and gives their attempts back", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3, 4);
  await t.fail(1, 2);
  await t.runningAfter(10);
  await t.fail(1);
  assert.deepEqual([t.failures(), t.scheduler.stats.outage], [[2, 1, 0, 0], false]);
  await t.fail(3, 4);
  assert.deepEqual([t.failures(), t.scheduler.stats.outage], [[0, 0, 0, 0], true]);
  assert.deepEqual(t.reports, ["OUTAGE_BEGAN"]);
});

Deno.test("a success ends the run of failures, and what was spent before it stays spent", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3, 4, 5, 6);
  await t.fail(1, 2);
  await t.succeed(3);
  await t.fail(4, 5);
  assert.equal(t.outage.active, false);
  await t.fail(6);
  assert.deepEqual([t.outage.active, t.failures()], [true, [1, 1, 0, 0, 0]]);
});

Deno.test("messages that fail again after a success are bad, and make no outage", async () => {
  using t = outageAlone();
  t.arrive(0, 1, 2);
  await t.fail(1, 2);
  t.arrive(3, 4);
  // The success that counts is the one that began last, not the one that ended last.
  await t.succeed(3, 0);
  await t.runningAfter(10);
  await t.fail(1, 2, 4);
  assert.deepEqual([t.outage.active, t.failures()], [false, [2, 2, 1]]);
});

Deno.test("only a success that began in the outage ends it", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3, 4);
  await t.fail(1, 2, 3);
  await t.succeed(4);
  assert.deepEqual([t.outage.active, await t.runningAfter(100)], [true, [1]]);
  await t.succeed(1);
  assert.deepEqual([t.scheduler.stats.outage, await t.runningAfter(0)], [false, [2, 3]]);
  assert.deepEqual(t.reports, ["OUTAGE_BEGAN", "OUTAGE_ENDED"]);
});

Deno.test("probes run one at a time, untried messages first, with a rest after each failure", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3);
  await t.fail(1, 2, 3);
  assert.deepEqual([await t.runningAfter(99), t.outage.wanted(t.lane)], [[], 0]);
  assert.deepEqual([await t.runningAfter(1), t.outage.wanted(t.lane)], [[1], 1]);
  t.outage.received();
  assert.equal(t.outage.wanted(t.lane), 0, "one message is pulled for each probe");
  t.arrive(4);
  assert.deepEqual(await t.runningAfter(5000), [1]);
  await t.fail(1);
  assert.deepEqual([await t.runningAfter(199), await t.runningAfter(1)], [[], [4]]);
  await t.drop(4);
  assert.deepEqual([await t.runningAfter(0), t.failures()], [[2], [0, 0, 0]]);
});

Deno.test("a paused runner starts no probe, and a reset ends the outage in silence", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3);
  await t.fail(1, 2, 3);
  t.scheduler.paused = true;
  assert.deepEqual(await t.runningAfter(1000), []);
  t.scheduler.paused = false;
  t.scheduler.pump();
  await t.fail(1);
  await t.runningAfter(10);
  t.outage.reset();
  assert.deepEqual([t.scheduler.suspended, t.clock.countTimers()], [false, 0]);
  assert.deepEqual(t.reports, ["OUTAGE_BEGAN"]);
});

Deno.test("others will tell while an untried message runs or waits, or may be about to come", async () => {
  using t = outageAlone();
  const willTell = () => t.outage.othersWillTell(t.held.get(1)!);
  t.arrive(1);
  await t.fail(1);
  await t.runningAfter(1999);
  assert.equal(willTell(), true);
  await t.runningAfter(1);
  assert.equal(willTell(), false);
  t.scheduler.paused = true;
  t.arrive(2);
  assert.equal(willTell(), true);
  t.scheduler.paused = false;
  t.scheduler.pump();
  assert.deepEqual([await t.runningAfter(0), willTell()], [[1, 2], true]);
});
