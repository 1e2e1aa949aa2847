import assert from "node:assert/strict";
import {
  arrived,
  attemptOf,
  type Attempts,
  type Blame,
  blameFor,
  condemn,
  counted,
  decide,
  type Facts,
  type World,
} from "../../../src/jetstream/consume/attempts.ts";
import { holder } from "../parts.ts";

type Row = [Partial<Attempts>, Blame, Partial<World>, string];

/** Three attempts, and a backoff of 100 ms for each that has failed. */
function assertDecisions(retriesInPlace: boolean, rows: Row[]) {
  for (const [attempts, blame, world, expected] of rows) {
    const decision = decide({ ...arrived(1), ...attempts }, blame, {
      limit: 3,
      retriesInPlace,
      maxDeliver: Infinity,
      inOutage: false,
      mayBeFinished: false,
      backoffMs: (attempt) => attempt * 100,
      ...world,
    });
    const row = Deno.inspect([attempts, blame, world]);
    assert.equal(Object.values(decision).join(" "), expected, row);
  }
}

Deno.test("where the server counts, a failure is decided by the deliveries that were not excused", () => {
  assertDecisions(false, [
    [{ deliveries: 1 }, "final", {}, "dead letter"],
    [{ deliveries: 1 }, "message", {}, "retry 100"],
    [{ deliveries: 2 }, "message", {}, "retry 200"],
    [{ deliveries: 3 }, "message", {}, "dead letter"],
    [{ deliveries: 7, excused: 5 }, "message", {}, "retry 200"],
    [{ deliveries: 7, excused: 4 }, "message", {}, "dead letter"],
    [{ deliveries: 99 }, "message", { limit: Infinity }, "retry 9900"],
    [{ deliveries: 3 }, "world", {}, "hand back"],
    [{ deliveries: 6, excused: 5 }, "message", { maxDeliver: 8 }, "retry 100"],
    [{ deliveries: 7, excused: 6 }, "message", { maxDeliver: 8 }, "dead letter"],
    [{ deliveries: 7, excused: 6 }, "world", { maxDeliver: 8 }, "dead letter"],
  ]);
});

Deno.test("in place, a failure is decided by the worker's own count and by the outage", () => {
  assertDecisions(true, [
    [{ failures: 0 }, "final", { inOutage: true }, "dead letter"],
    [{ failures: 1, deliveries: 9 }, "message", { maxDeliver: 9 }, "retry 100"],
    [{ failures: 2 }, "message", {}, "retry 200"],
    [{ failures: 3 }, "message", {}, "dead letter"],
    [{ failures: 3 }, "message", { inOutage: true }, "dead letter"],
    [{ failures: 2 }, "message", { inOutage: true }, "retry 0"],
    [{ failures: 3, waits: 5 }, "world", {}, "retry 500"],
    [{ failures: 3, waits: 5 }, "world", { inOutage: true }, "retry 0"],
    [{ failures: 2 }, "unknown", {}, "retry 200"],
    [{ failures: 3 }, "unknown", {}, "keep 300"],
    [{ failures: 1 }, "unknown", { limit: 1 }, "keep 250"],
    [{ failures: 3 }, "unknown", { inOutage: true }, "retry 0"],
  ]);
});

Deno.test("a message that another worker may have finished is handed back once, before its letter", () => {
  for (const inPlace of [false, true]) {
    const [spent, mayBeFinished] = [{ deliveries: 3, failures: 3 }, true];
    assertDecisions(inPlace, [
      [{ deliveries: 1, failures: 1 }, "message", { mayBeFinished }, "retry 100"],
      [spent, "message", { mayBeFinished }, "verify"],
      [{}, "final", { mayBeFinished }, "verify"],
      [{ ...spent, wasVerified: true }, "message", { mayBeFinished }, "dead letter"],
      [spent, "message", { mayBeFinished, maxDeliver: 4 }, "dead letter"],
    ]);
  }
});

Deno.test("a message in doubt that another worker may have finished is handed back, not kept", () => {
  const [spent, mayBeFinished] = [{ deliveries: 3, failures: 3 }, true];
  assertDecisions(true, [
    [spent, "unknown", { mayBeFinished }, "hand back"],
    [spent, "unknown", { mayBeFinished, maxDeliver: 4 }, "keep 300"],
  ]);
});

Deno.test("the facts of a failure say whose fault it is", () => {
  const none = { isFinal: false, natsIsOutOfReach: false, isDown: undefined, othersSucceed: false };
  const rows: [Partial<Facts>, Blame][] = [
    [{}, "unknown"],
    [{ othersSucceed: true }, "message"],
    [{ isDown: false }, "message"],
    [{ isDown: true, othersSucceed: true }, "world"],
    [{ natsIsOutOfReach: true, isDown: false }, "world"],
    [{ isFinal: true, natsIsOutOfReach: true, isDown: true }, "final"],
  ];
  for (const [facts, blame] of rows) assert.equal(blameFor({ ...none, ...facts }), blame);
});

Deno.test("only the world's failures spend no attempt, and the first failure's time is kept", () => {
  const first = counted(arrived(1), "world", 5);
  const { failures, waits, failedAt } = counted(counted(first, "unknown", 7), "message", 9);
  assert.deepEqual([failures, waits, failedAt], [2, 1, 5]);
});

Deno.test("a delivery that was handed back is excused when it returns, and a failed one is not", () => {
  const { deliver, told } = holder();
  const first = deliver(7);
  first.attempts = counted(first.attempts, "world", 5);
  first.nakUncounted();
  first.nakUncounted();
  const second = deliver(7, { count: 2 });
  second.deadLetterFailed("why");
  second.retry(20);
  const { attempts } = deliver(7, { count: 3 });
  assert.deepEqual([attemptOf(second.attempts), second.attempts.condemned], [1, { error: "why" }]);
  assert.deepEqual([attemptOf(attempts), attempts.failedAt, attempts.letterError], [2, 5, "why"]);
  assert.deepEqual(told, ["7 -NAK", '7 -NAK {"delay":20000000}']);
  // A count that has not risen is of a consumer that was made anew.
  assert.deepEqual(deliver(7, { count: 3 }).attempts, arrived(3));
});

Deno.test("a delivery goes on from its earlier self, under the server's new count", () => {
  const { deliver } = holder();
  const earlier = Object.assign(deliver(7), { key: "a", notBefore: 50 });
  earlier.attempts = condemn({ ...earlier.attempts, failures: 2 }, "why");
  earlier.finish("term");
  earlier.nakUncounted();
  const later = deliver(7, { count: 2 });
  later.continueFrom(earlier);
  assert.deepEqual(later.attempts, { ...earlier.attempts, deliveries: 2, excused: 1 });
  const { state, ackKind, key, notBefore } = later;
  assert.deepEqual([state, ackKind, key, notBefore], ["finished", "term", "a", 50]);
});

Deno.test("the history keeps the newest 5,000 notes at least, and 10,000 at most", () => {
  const { history, message } = holder();
  for (let seq = 1; seq <= 10_001; seq++) history.noteOn(message(seq).info, 1);
  const isKnown = (seq: number) => !!history.recall(message(seq, { count: 2 }).info);
  assert.deepEqual([1, 5001, 10_001].map(isKnown), [false, true, true]);
});
