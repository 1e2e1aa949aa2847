import assert from "node:assert/strict";
import {
  arrived,
  attemptOf,
  type Attempts,
  type Cause,
  causeOf,
  type Circumstances,
  counted,
  decide,
  type Facts,
  isUsedUp,
  merged,
  suspicionOf,
} from "../../../src/jetstream/consume/attempts.ts";
import { holder } from "../parts.ts";

type Row = [Partial<Attempts>, Cause, Partial<Circumstances>, string];

/** Three attempts, and a backoff of 100 ms for each that has failed. */
function assertDecisions(retriesLocally: boolean, rows: Row[]) {
  for (const [attempts, cause, given, expected] of rows) {
    const decision = decide({ ...arrived(1), ...attempts }, cause, {
      limit: 3,
      retriesLocally,
      maxDeliver: Infinity,
      inOutage: false,
      mayBeFinished: false,
      backoffMs: (attempt) => attempt * 100,
      ...given,
    });
    const row = Deno.inspect([attempts, cause, given]);
    assert.equal(Object.values(decision).join(" "), expected, row);
  }
}

Deno.test("where the server counts, a failure is decided by the deliveries that count", () => {
  assertDecisions(false, [
    [{ deliveries: 1 }, "final", {}, "dead letter"],
    [{ deliveries: 1 }, "message", {}, "retry 100"],
    [{ deliveries: 2 }, "message", {}, "retry 200"],
    [{ deliveries: 3 }, "message", {}, "dead letter"],
    [{ deliveries: 7, uncounted: 5 }, "message", {}, "retry 200"],
    [{ deliveries: 7, uncounted: 4 }, "message", {}, "dead letter"],
    [{ deliveries: 99 }, "message", { limit: Infinity }, "retry 9900"],
    [{ deliveries: 3 }, "infrastructure", {}, "nak"],
    [{ deliveries: 6, uncounted: 5 }, "message", { maxDeliver: 8 }, "retry 100"],
    [{ deliveries: 7, uncounted: 6 }, "message", { maxDeliver: 8 }, "dead letter"],
    [{ deliveries: 7, uncounted: 6 }, "infrastructure", { maxDeliver: 8 }, "dead letter"],
  ]);
});

Deno.test("with local retries, a failure is decided by the worker's own count and by the outage", () => {
  assertDecisions(true, [
    [{ failures: 0 }, "final", { inOutage: true }, "dead letter"],
    [{ failures: 1, deliveries: 9 }, "message", { maxDeliver: 9 }, "retry 100"],
    [{ failures: 2 }, "message", {}, "retry 200"],
    [{ failures: 3 }, "message", {}, "dead letter"],
    [{ failures: 3 }, "message", { inOutage: true }, "dead letter"],
    [{ failures: 2 }, "message", { inOutage: true }, "retry 0"],
    [{ failures: 3, waits: 5 }, "infrastructure", {}, "retry 500"],
    [{ failures: 3, waits: 5 }, "infrastructure", { inOutage: true }, "retry 0"],
    [{ failures: 2 }, "unknown", {}, "retry 200"],
    [{ failures: 3 }, "unknown", {}, "keep 300"],
    [{ failures: 1 }, "unknown", { limit: 1 }, "keep 250"],
    [{ failures: 3 }, "unknown", { inOutage: true }, "retry 0"],
  ]);
});

Deno.test("a message that another worker may have finished is nakked once, before its dead letter", () => {
  for (const isLocal of [false, true]) {
    const [spent, mayBeFinished] = [{ deliveries: 3, failures: 3 }, true];
    assertDecisions(isLocal, [
      [{ deliveries: 1, failures: 1 }, "message", { mayBeFinished }, "retry 100"],
      [spent, "message", { mayBeFinished }, "verify"],
      [{}, "final", { mayBeFinished }, "verify"],
      [{ ...spent, wasVerified: true }, "message", { mayBeFinished }, "dead letter"],
      [spent, "message", { mayBeFinished, maxDeliver: 4 }, "dead letter"],
    ]);
  }
});

Deno.test("a message in doubt that another worker may have finished is nakked, not kept", () => {
  const [spent, mayBeFinished] = [{ deliveries: 3, failures: 3 }, true];
  assertDecisions(true, [
    [spent, "unknown", { mayBeFinished }, "nak"],
    [spent, "unknown", { mayBeFinished, maxDeliver: 4 }, "keep 300"],
  ]);
});

Deno.test("the facts of a failure say whose fault it is", () => {
  const none = {
    isFinal: false,
    natsIsUnreachable: false,
    isDown: undefined,
    othersSucceed: false,
  };
  const rows: [Partial<Facts>, Cause][] = [
    [{}, "unknown"],
    [{ othersSucceed: true }, "message"],
    [{ isDown: false }, "message"],
    [{ isDown: true, othersSucceed: true }, "infrastructure"],
    [{ natsIsUnreachable: true, isDown: false }, "infrastructure"],
    [{ isFinal: true, natsIsUnreachable: true, isDown: true }, "final"],
  ];
  for (const [facts, cause] of rows) assert.equal(causeOf({ ...none, ...facts }), cause);
});

Deno.test("a failure spends an attempt unless it is infrastructure's, or in doubt in an outage", () => {
  const rows: [Cause, boolean, unknown[]][] = [
    ["message", false, [1, 0, 5]],
    ["message", true, [1, 0, 5]],
    ["unknown", false, [1, 0, 5]],
    ["unknown", true, [0, 1, 5]],
    ["infrastructure", false, [0, 1, undefined]],
  ];
  for (const [cause, inOutage, expected] of rows) {
    const { failures, waits, failedAt } = counted(arrived(1), cause, inOutage, 5);
    assert.deepEqual([failures, waits, failedAt], expected, `${cause} ${inOutage}`);
  }
  assert.equal(counted(counted(arrived(1), "unknown", false, 5), "message", false, 9).failedAt, 5);
});

Deno.test("past its attempts a message is suspected, until three crashes make it poison", () => {
  const rows: [Partial<Attempts>, boolean, string][] = [
    [{ deliveries: 2 }, false, "none"],
    [{ deliveries: 3 }, false, "suspected"],
    [{ deliveries: 5 }, false, "suspected"],
    [{ deliveries: 6 }, false, "poison"],
    [{ deliveries: 6, uncounted: 1 }, false, "suspected"],
    [{ deliveries: 6, uncounted: 4 }, false, "none"],
    [{ deliveries: 50 }, true, "suspected"],
    [{ deliveries: 50, crashes: 2 }, true, "suspected"],
    [{ deliveries: 6, crashes: 3 }, true, "poison"],
  ];
  for (const [attempts, hasBucket, expected] of rows) {
    const found = suspicionOf({ ...arrived(1), ...attempts }, 2, hasBucket);
    assert.equal(found, expected, Deno.inspect(attempts));
  }
});

Deno.test("a stored record adds to the worker's own, with the wait that began later", () => {
  const wait = (dueAt: number, ms: number) => ({ since: 1, dueAt, ms, error: "" });
  const own = { ...arrived(5), uncounted: 3, failures: 1, wait: wait(900, 800) };
  const stored = { ...arrived(2), uncounted: 1, failures: 2, crashes: 1, wait: wait(300, 100) };
  assert.deepEqual(merged(own, stored), { ...stored, deliveries: 5, uncounted: 3 });
  assert.equal(merged(own, { ...stored, wait: wait(950, 900) }).wait, own.wait);
});

Deno.test("a delivery that was nakked is not counted when it returns, and a failed one is not", () => {
  const { deliver, told } = holder();
  const first = deliver(7);
  first.attempts = counted(first.attempts, "unknown", false, 5);
  first.nakUncounted();
  first.nakUncounted();
  const second = deliver(7, { count: 2 });
  second.deadLetterFailed("why");
  second.retry(20);
  const { attempts } = deliver(7, { count: 3 });
  assert.deepEqual([attemptOf(second.attempts), second.attempts.givenUp], [1, { error: "why" }]);
  assert.deepEqual([attemptOf(attempts), attempts.failedAt, attempts.deadLetterError], [
    2,
    5,
    "why",
  ]);
  assert.deepEqual(told, ["7 -NAK", '7 -NAK {"delay":20000000}']);
  // A count that has not risen is of a consumer that was recreated.
  assert.deepEqual(deliver(7, { count: 2 }).attempts, arrived(2));
});

Deno.test("a delivery goes on from the one that was nakked, under the server's new count", () => {
  const { deliver } = holder();
  const earlier = Object.assign(deliver(7), { key: "a", notBefore: 50 });
  earlier.attempts = { ...earlier.attempts, failures: 2, givenUp: { error: "why" } };
  earlier.finish("term");
  earlier.nakUncounted();
  const later = deliver(7, { count: 2 });
  later.continueFrom(earlier);
  assert.deepEqual(later.attempts, { ...earlier.attempts, deliveries: 2, uncounted: 1 });
  const { state, ackKind, key, notBefore } = later;
  assert.deepEqual([state, ackKind, key, notBefore], ["finished", "term", "a", 50]);
});

Deno.test("a delivery knows the outputs of the one before it, also those confirmed late", () => {
  const { deliver } = holder();
  for (const confirmedEarly of [[], ["a"]]) {
    const [earlier, later] = [deliver(7), deliver(7, { count: 2 })];
    for (const id of confirmedEarly) earlier.addOutput("out", id);
    later.continueFrom(earlier);
    earlier.addOutput("out", "late");
    const known = ["a", "late", "unsent"].filter((id) => later.hasOutput("out", id));
    assert.deepEqual(known, [...confirmedEarly, "late"]);
  }
});

Deno.test("a delivery remembers its first 1,000 outputs, each with its subject", () => {
  const delivery = holder().deliver(7);
  for (let id = 1; id <= 1001; id++) delivery.addOutput("out", `${id}`);
  const known = ["1", "1000", "1001"].map((id) => delivery.hasOutput("out", id));
  assert.deepEqual([...known, delivery.hasOutput("other", "1")], [true, true, false, false]);
});

Deno.test("a worker keeps the newest 5,000 notes at least, and 10,000 at most", () => {
  const { notes, message } = holder();
  for (let seq = 1; seq <= 10_001; seq++) notes.set(message(seq).info, arrived(1));
  const isKnown = (seq: number) => !!notes.recall(message(seq, { count: 2 }).info);
  assert.deepEqual([1, 5001, 10_001].map(isKnown), [false, true, true]);
});

Deno.test("a redelivery that is the last of max_deliver is used up, but no first delivery", () => {
  const rows: [deliveries: number, isRedelivery: boolean, maxDeliver: number, usedUp: boolean][] = [
    [1, false, 1, false],
    // The server has delivered it again while its first delivery was held here.
    [2, false, 2, false],
    [2, true, 1, true],
    [2, true, 3, false],
    [3, true, 3, true],
    [9, true, Infinity, false],
  ];
  for (const row of rows) {
    const [deliveries, isRedelivery, maxDeliver, usedUp] = row;
    assert.equal(isUsedUp(arrived(deliveries), isRedelivery, maxDeliver), usedUp, `${row}`);
  }
});
