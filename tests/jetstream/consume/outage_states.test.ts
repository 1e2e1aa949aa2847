import assert from "node:assert/strict";
import { Dropped } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { counted } from "../../../src/jetstream/consume/attempts.ts";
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
function outageAlone(scope?: (seq: number) => string, concurrency = 9) {
  const clock = fakeClock();
  const consumer = holder();
  const running = new Map<number, PromiseWithResolvers<void>>();
  const reports: string[] = [];
  const causes: string[] = [];
  const step = tap((_, msg) => {
    const run = Promise.withResolvers<void>();
    running.set(Reflect.get(msg.source!, "seq"), run);
    return run.promise;
  });
  const onError = (error: unknown, msg: unknown) => msg || reports.push(Object(error).code);
  const scheduler: Scheduler<DeliveryJob> = new Scheduler(step, { concurrency, onError }, {
    mayStart: (job) => (outage.started(job), true),
    ok: (job) => (job.delivery.settle("ack"), outage.succeeded(job)),
    dropped: (job) => job.delivery.settle("ack"),
    failed(job, error) {
      const { delivery } = job;
      const cause = outage.othersSucceed(job) ? "message" : "unknown";
      causes.push(cause);
      const inOutage = outage.isDown(delivery.outageScope);
      delivery.attempts = counted(delivery.attempts, cause, inOutage, outage.now());
      if (cause === "unknown") outage.failed(delivery, cause, error);
      scheduler.retry(job, 10);
    },
    holdsBack: (job) => outage.holdsBack(job),
    again: (job, notBefore) => job.again(notBefore),
    abandoned() {},
    room: () => outage.probe(),
  });
  const outage = new Outage({
    after: 3,
    backoff: (rest) => rest * 100,
    scope: scope && ((msg) => scope(Reflect.get(msg.source!, "seq"))),
  }, scheduler);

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
    ...consumer,
    outage,
    scheduler,
    clock,
    reports,
    causes,
    arrive(...seqs: number[]) {
      for (const seq of seqs) {
        const job = consumer.job(seq);
        outage.received(job);
        scheduler.submit(job);
      }
    },
    fail: (...seqs: number[]) => end(seqs, DOWN),
    drop: (seq: number) => end([seq], new Dropped("not ours")),
    succeed: (...seqs: number[]) => end(seqs),
    /** What is running after so long. */
    runningAfter: async (ms: number) => (await clock.tickAsync(ms), [...running.keys()]),
    failures: () => [...consumer.held.values()].map(({ attempts }) => attempts.failures),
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
  assert.equal(t.outage.stopsAll, false);
  await t.fail(6);
  assert.deepEqual([t.outage.stopsAll, t.failures()], [true, [1, 1, 0, 0, 0]]);
});

Deno.test("after one success, messages that go on failing are an outage again", async () => {
  using t = outageAlone();
  t.arrive(1, 2);
  await t.fail(1, 2);
  t.arrive(3, 4);
  await t.succeed(3);
  await t.runningAfter(10);
  await t.fail(1, 2, 4);
  assert.deepEqual([t.outage.stopsAll, t.failures()], [true, [1, 1, 0]]);
});

Deno.test("only a success that began in the outage ends it", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3, 4);
  await t.fail(1, 2, 3);
  await t.succeed(4);
  assert.deepEqual([t.outage.stopsAll, await t.runningAfter(100)], [true, [1]]);
  await t.succeed(1);
  assert.deepEqual([t.scheduler.stats.outage, await t.runningAfter(0)], [false, [2, 3]]);
  assert.deepEqual(t.reports, ["OUTAGE_BEGAN", "OUTAGE_ENDED"]);
});

Deno.test("probes run one at a time, untried messages first, with a rest after each failure", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3);
  await t.fail(1, 2, 3);
  assert.deepEqual([await t.runningAfter(99), t.outage.wanted(t.jobSource)], [[], 0]);
  assert.deepEqual([await t.runningAfter(1), t.outage.wanted(t.jobSource)], [[1], 1]);
  t.outage.received(holder().job(9));
  assert.equal(t.outage.wanted(t.jobSource), 0, "one message is pulled for each probe");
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
  assert.deepEqual([t.scheduler.stats.outage, t.clock.countTimers()], [false, 0]);
  assert.deepEqual(t.reports, ["OUTAGE_BEGAN"]);
});

Deno.test("a message is at fault only if as many others succeeded before its run as are failing", async () => {
  using t = outageAlone();
  t.arrive(1, 2, 3);
  await t.fail(1, 2);
  await t.succeed(3); // It began before they failed.
  t.arrive(4);
  await t.succeed(4);
  await t.runningAfter(10);
  t.arrive(5);
  await t.succeed(5); // It began after their second runs.
  await t.fail(1, 2);
  await t.runningAfter(10);
  await t.fail(1, 2);
  assert.deepEqual(t.causes, [...Array(4).fill("unknown"), "message", "message"]);
});

Deno.test("a message that succeeds after it has failed says nothing against the others", async () => {
  using t = outageAlone();
  t.arrive(1, 2);
  await t.fail(1, 2);
  await t.runningAfter(10);
  await t.succeed(2);
  for (const _ of [1, 2]) await t.fail(1).then(() => t.runningAfter(10));
  assert.deepEqual(t.causes, Array(4).fill("unknown"));
});

const byTens = (seq: number) => `tenant ${Math.floor(seq / 10)}`;

Deno.test("each scope has its own outage, and is forgotten with its last message", async () => {
  using t = outageAlone(byTens);
  const stats = () => [t.scheduler.stats.outage, t.scheduler.stats.scopesDown];
  assert.deepEqual(stats(), [false, 0]);
  t.arrive(1, 2, 3, 11, 12, 13);
  await t.fail(1, 11, 2, 12, 3, 13);
  t.arrive(4, 21);
  assert.deepEqual([await t.runningAfter(0), stats(), t.outage.stopsAll], [[21], [true, 2], false]);
  await t.succeed(21);
  assert.deepEqual(await t.runningAfter(100), [4, 11]);
  await t.succeed(4);
  assert.deepEqual([await t.runningAfter(0), stats()], [[11, 1, 2, 3], [true, 1]]);
  await t.drop(11).then(() => t.drop(12)).then(() => t.drop(13));
  t.outage.check([]);
  assert.deepEqual(stats(), [false, 0]);
});

Deno.test("on a busy runner, probes take turns in one slot", async () => {
  using t = outageAlone(byTens, 6);
  t.arrive(1, 2, 3, 11, 12, 13);
  await t.fail(1, 2, 3, 11, 12, 13);
  t.arrive(21, 22, 23);
  assert.deepEqual(await t.runningAfter(100), [21, 22, 23, 1]);
  await t.fail(1);
  assert.deepEqual(await t.runningAfter(0), [21, 22, 23, 11]);
});

Deno.test("successes count against a failed message that was with the server meanwhile", async () => {
  using t = outageAlone();
  t.arrive(1);
  await t.fail(1);
  const first = t.held.get(1)!;
  const { attempts } = first;
  first.release();
  t.arrive(2, 3, 4);
  await t.succeed(2, 3, 4);
  t.outage.check([]);

  const redelivered = t.job(1);
  redelivered.delivery.attempts = attempts;
  t.outage.received(redelivered);
  t.scheduler.submit(redelivered);
  await t.fail(1);
  assert.deepEqual(t.causes, ["unknown", "message"]);
});
