import assert from "node:assert/strict";
import { Rejected } from "@msgpipe/msgpipe";
import {
  arrived,
  attemptOf,
  type Attempts,
  type Blame,
  blameFor,
  condemn,
  decide,
  noteFailure,
  spend,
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
      othersWillTell: () => false,
      backoffMs: (attempt) => attempt * 100,
      ...world,
    });
    const row = Deno.inspect([attempts, blame, world]);
    assert.equal(Object.values(decision).join(" "), expected, row);
  }
}

Deno.test("where the server counts, a failure is decided by the deliveries that were not excused", () => {
  assertDecisions(false, [
    [{ deliveries: 1 }, "message", {}, "dead letter"],
    [{ deliveries: 1 }, "unknown", {}, "retry 100"],
    [{ deliveries: 2 }, "unknown", {}, "retry 200"],
    [{ deliveries: 3 }, "unknown", {}, "dead letter"],
    [{ deliveries: 7, excused: 5 }, "unknown", {}, "retry 200"],
    [{ deliveries: 7, excused: 4 }, "unknown", {}, "dead letter"],
    [{ deliveries: 99 }, "unknown", { limit: Infinity }, "retry 9900"],
    [{ deliveries: 3 }, "connection", {}, "hand back"],
    [{ deliveries: 6, excused: 5 }, "unknown", { maxDeliver: 8 }, "retry 100"],
    [{ deliveries: 7, excused: 6 }, "unknown", { maxDeliver: 8 }, "dead letter"],
    [{ deliveries: 7, excused: 6 }, "connection", { maxDeliver: 8 }, "dead letter"],
  ]);
});

Deno.test("in place, a failure is decided by the worker's own count and by the outage", () => {
  const othersWillTell = () => true;
  assertDecisions(true, [
    [{ failures: 0 }, "message", { inOutage: true }, "dead letter"],
    [{ failures: 1, deliveries: 9 }, "unknown", { maxDeliver: 9 }, "retry 100"],
    [{ failures: 2 }, "unknown", { othersWillTell }, "retry 200"],
    [{ failures: 3 }, "unknown", {}, "dead letter"],
    [{ failures: 3 }, "connection", { inOutage: true }, "retry 100"],
    [{ failures: 3, failsAlone: true }, "unknown", { inOutage: true }, "retry 0"],
    [{ failures: 3 }, "unknown", { othersWillTell }, "retry 300"],
    [{ failures: 1 }, "unknown", { othersWillTell, limit: 1 }, "retry 250"],
    [{ failures: 3, failsAlone: true }, "unknown", { othersWillTell }, "dead letter"],
  ]);
});

Deno.test("a rejected or condemned message is to blame even while the connection is down", () => {
  const [fresh, error] = [arrived(1), new Error("down")];
  assert.equal(blameFor(fresh, error, true), "unknown");
  assert.equal(blameFor(fresh, error, false), "connection");
  assert.equal(blameFor(fresh, new Rejected(400, "bad"), false), "message");
  assert.equal(blameFor(condemn(fresh, error), error, false), "message");
});

Deno.test("a message fails alone once it has failed on both sides of a success's start", () => {
  const first = noteFailure(arrived(1), 5, 4);
  const alone = noteFailure(first, 9, 6);
  const all = [first, noteFailure(first, 9, 4), alone, noteFailure(alone, 12, 6)];
  assert.deepEqual(all.map(({ failsAlone }) => failsAlone), [false, false, true, true]);
});

Deno.test("a delivery that was handed back is excused when it returns, and a failed one is not", () => {
  const { deliver, told } = holder();
  const first = deliver(7);
  first.attempts = noteFailure(first.attempts, 5, 0);
  first.handBack();
  first.handBack();
  const second = deliver(7, { count: 2 });
  second.letterFailed("why");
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
  earlier.attempts = { ...condemn(spend(earlier.attempts, 2), "why"), failsAlone: true };
  earlier.finish("term");
  earlier.handBack();
  const later = deliver(7, { count: 2 });
  later.continueFrom(earlier);
  assert.deepEqual(later.attempts, { ...earlier.attempts, deliveries: 2, excused: 1 });
  const { state, answer, key, notBefore } = later;
  assert.deepEqual([state, answer, key, notBefore], ["finished", "term", "a", 50]);
});

Deno.test("the history keeps the newest 5,000 notes at least, and 10,000 at most", () => {
  const { history, message } = holder();
  for (let seq = 1; seq <= 10_001; seq++) history.noteOn(seq, 1);
  const isKnown = (seq: number) => !!history.recall(message(seq, { count: 2 }).info);
  assert.deepEqual([1, 5001, 10_001].map(isKnown), [false, true, true]);
});
