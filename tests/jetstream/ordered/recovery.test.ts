import assert from "node:assert/strict";
import { Recovery } from "../../../src/jetstream/ordered/recovery.ts";
import { fakeClock } from "../../run/fake_clock.ts";
import { holder } from "../parts.ts";

/** What the server says: how many are unacked, and its last stream and delivery sequence. */
const says = (num_ack_pending: number, stream_seq: number, consumer_seq: number, more = {}) =>
  ({ num_ack_pending, delivered: { stream_seq, consumer_seq }, ...more }) as never;

function recoveryAlone() {
  const clock = fakeClock();
  const { held, message, deliver } = holder();
  const recovery = new Recovery(held);
  return {
    recovery,
    held,
    clock,
    /** Returns whether the message was simply the next. */
    arrive(seq: number, delivery: number, count = 1) {
      const isNext = recovery.saw(message(seq, { delivery, count }));
      deliver(seq, { delivery, count });
      return isNext;
    },
    find: (info: never | undefined) => recovery.asking()(info),
    [Symbol.dispose]: clock[Symbol.dispose],
  };
}

Deno.test("a gap in the deliveries, or an old message that is not held, is not simply the next", () => {
  using t = recoveryAlone();
  assert.deepEqual([t.arrive(1, 1), t.arrive(5, 2), t.arrive(7, 4)], [true, true, false]);
  assert.equal(t.arrive(5, 5, 2), true);
  t.held.delete(7);
  assert.equal(t.arrive(7, 6, 2), false);
});

Deno.test("a takeover is complete when all that is unacked is in hand, and goes on from there", () => {
  using t = recoveryAlone();
  t.recovery.begin(false);
  assert.deepEqual([t.find(says(3, 9, 20)), t.recovery.wanted()], ["missing", 1]);
  t.arrive(8, 21, 2);
  assert.equal(t.recovery.wanted(), 2);
  t.arrive(6, 22, 2);
  assert.deepEqual([t.find(says(3, 9, 22)), t.recovery.wanted()], ["missing", 1]);
  t.arrive(7, 23, 2);
  assert.deepEqual([t.find(says(3, 9, 23)), t.recovery.wanted()], ["complete", 0]);
  assert.deepEqual([t.arrive(9, 24, 2), t.arrive(10, 25)], [false, true]);
});

Deno.test("with nothing unacked, the next delivery follows the server's last", () => {
  using t = recoveryAlone();
  t.recovery.begin(false);
  assert.deepEqual([t.find(says(0, 9, 20)), t.arrive(10, 21)], ["complete", true]);
});

Deno.test("while the missing ones are not due, new messages are pulled slowly", () => {
  using t = recoveryAlone();
  t.recovery.begin(false);
  t.find(says(1, 9, 20));
  t.arrive(10, 21);
  t.clock.tick(249);
  assert.equal(t.recovery.wanted(), 0);
  t.clock.tick(1);
  assert.equal(t.recovery.wanted(), 1);
});

Deno.test("after a reconnect, the server's counts say whether anything went astray", () => {
  for (
    const [info, expected] of [
      [says(2, 2, 2), "intact"],
      [says(3, 3, 3), "doubtful"],
      // A redelivery of one that is held was lost.
      [says(2, 2, 3), "doubtful"],
      // The server has lost its latest state.
      [says(1, 1, 1), "doubtful"],
      [says(2, 2, 2, { cluster: { name: "leaderless" } }), "missing"],
      [undefined, "missing"],
    ] as const
  ) {
    using t = recoveryAlone();
    t.arrive(1, 1);
    t.arrive(2, 2);
    t.recovery.begin(true);
    assert.equal(t.find(info), expected, JSON.stringify(info));
  }
});

Deno.test("a gap among the deliveries since the consumer's info is not overlooked", () => {
  for (const [delivery, expected] of [[2, "intact"], [3, "doubtful"]] as const) {
    using t = recoveryAlone();
    t.arrive(1, 1);
    t.recovery.begin(true);
    const check = t.recovery.asking();
    t.arrive(delivery, delivery);
    assert.equal(check(says(1, 1, 1)), expected);
  }
});

Deno.test("a gap during a recovery means that it is not intact", () => {
  using t = recoveryAlone();
  t.arrive(1, 1);
  t.recovery.begin(true);
  t.arrive(3, 3);
  t.arrive(2, 4, 2);
  assert.equal(t.find(says(3, 3, 4)), "doubtful");
});

Deno.test("a held message that the stream has removed is not counted for one that is missing", () => {
  using t = recoveryAlone();
  t.recovery.begin(false);
  t.find(says(3, 9, 20));
  t.arrive(8, 21, 2);
  t.arrive(9, 22, 2);
  // 9 is removed, and 7 has yet to come: the two counts agree.
  assert.equal(t.find(says(2, 9, 22)), "doubtful");
  t.held.clear();
  t.recovery.begin(false);
  assert.deepEqual([t.recovery.wanted(), t.find(says(2, 9, 22))], [0, "missing"]);
  t.arrive(8, 23, 3);
  t.clock.tick(60_000);
  t.arrive(7, 24, 2);
  assert.equal(t.find(says(2, 9, 24)), "complete");
});

Deno.test("neither a delivery from before the count, nor one after a gap, is counted", () => {
  for (
    const [delivery, expected] of [[20, "doubtful"], [21, "complete"], [22, "doubtful"]] as const
  ) {
    using t = recoveryAlone();
    t.recovery.begin(false);
    t.find(says(1, 9, 20));
    t.arrive(9, delivery, 2);
    assert.equal(t.find(says(1, 9, delivery)), expected);
  }
});
