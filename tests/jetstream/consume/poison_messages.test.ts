import assert from "node:assert/strict";
import { PoisonDetector } from "../../../src/jetstream/consume/poison_messages.ts";
import { holder } from "../parts.ts";

/** A worker with no bucket, and two attempts. */
function detectorOf(outage?: object) {
  const consumer = holder();
  const events: string[] = [];
  Object.assign(consumer.jobSource, { withdraw: () => events.push("withdraw") });
  const detector = new PoisonDetector({
    nc: { flush: () => Promise.resolve(events.push("flush")) },
    settings: { attempts: 2, outage },
    report: (error: Error) => events.push(Reflect.get(error, "code")),
  } as never);
  return { ...consumer, detector, events };
}

Deno.test("nothing is pulled beside a suspected message, and the one after it is pulled alone", () => {
  const { job, detector, events } = detectorOf();
  const [suspected, nakked, healthy] = [job(1, { count: 3 }), job(2, { count: 3 }), job(3)];
  assert.equal(detector.mostToPull(() => false), 1);
  detector.examine(suspected);
  assert.deepEqual([detector.mostToPull(() => false), events], [0, ["withdraw"]]);
  suspected.isolation!.after();
  assert.equal(detector.mostToPull(() => false), 1);

  detector.examine(nakked);
  nakked.delivery.nakUncounted();
  detector.examine(healthy);
  assert.deepEqual([detector.mostToPull(() => false), healthy.isolation], [Infinity, undefined]);
});

Deno.test("if an isolated run crashes, its message comes back well before its neighbours", async () => {
  const { job, told, detector } = detectorOf();
  const [suspected, neighbour] = [job(1, { count: 3 }), job(2)];
  detector.examine(suspected);
  await suspected.isolation!.before();
  assert.match(told.join(), /^1 \+WPI,2 -NAK {"delay":(2\d{3}|3000)000000}$/);
  suspected.isolation!.after();
  detector.extendDeadline(neighbour.delivery, 1000);
  assert.equal(told[2], "2 +WPI");
});

Deno.test("a poison message is not run, and keeps the error of a dead letter that was not stored", () => {
  const { job, deliver, detector } = detectorOf();
  const earlier = deliver(2);
  earlier.deadLetterFailed("the first error");
  earlier.retry(0);
  const jobs = [job(1, { count: 6 }), job(2, { count: 6 })];
  for (const one of jobs) detector.examine(one);
  assert.match(`${jobs[0].fault!.error}`, /given up unrun after 6 deliveries/);
  assert.deepEqual(jobs[1].delivery.attempts.givenUp, { error: "the first error" });
  assert.deepEqual(jobs.map(({ isolation }) => isolation), [undefined, undefined]);
});

Deno.test("with isDown and no bucket, the count gives no message up, and that is said once", () => {
  const { job, detector, events } = detectorOf({ isDown: () => false });
  const jobs = [1, 2].map((seq) => job(seq, { count: 50 }));
  for (const one of jobs) detector.examine(one);
  assert.ok(jobs.every(({ isolation, fault }) => isolation && !fault));
  assert.deepEqual(events.filter((event) => event !== "withdraw"), ["CRASH_IN_DOUBT"]);
});
