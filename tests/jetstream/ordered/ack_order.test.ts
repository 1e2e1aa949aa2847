import assert from "node:assert/strict";
import type { AckKind } from "../../../src/jetstream/consume/delivery.ts";
import { AckOrder } from "../../../src/jetstream/ordered/ack_order.ts";
import { fakeClock } from "../../run/fake_clock.ts";
import { holder } from "../parts.ts";

function ackOrderAlone() {
  const clock = fakeClock();
  const { held, deliver } = holder();
  const state = { maySend: true, confirmed: 0 };
  const sent: string[] = [];
  const inboxes = new Map<number, string>();
  let receive!: (error: null, reply: object) => void;
  const nc = {
    publish(subject: string, payload: string, { reply }: { reply: string }) {
      const seq = Number(subject.split(".")[5]);
      inboxes.set(seq, reply);
      sent.push(`${seq} ${payload}`);
    },
    subscribe(_: string, { callback }: { callback: typeof receive }) {
      receive = callback;
      return { unsubscribe() {} };
    },
  };
  const acks = new AckOrder(nc as never, () => state.maySend, () => state.confirmed++);
  return {
    acks,
    held,
    state,
    clock,
    finish(seq: number, key?: string, kind: AckKind = "ack") {
      const delivery = Object.assign(deliver(seq), { key });
      delivery.finish(kind);
      acks.add(delivery);
    },
    reply: (seq: number, code?: number) =>
      receive(null, { subject: inboxes.get(seq), headers: code && { code } }),
    /** What was sent since the last call. */
    sent: () => sent.splice(0).join(", "),
    [Symbol.dispose]: clock[Symbol.dispose],
  };
}

Deno.test("a key's next ack is sent when the last is confirmed, and other keys do not wait", () => {
  using t = ackOrderAlone();
  t.finish(1, "a");
  t.finish(2, "a", "term");
  t.finish(3, "a");
  t.finish(4, "b");
  t.finish(5);
  t.finish(6);
  assert.equal(t.sent(), "1 +ACK, 4 +ACK, 5 +ACK, 6 +ACK");
  for (const seq of [1, 1, 4, 5, 6]) t.reply(seq);
  assert.deepEqual([t.sent(), [...t.held.keys()], t.acks.isSettled], ["2 +TERM", [2, 3], false]);
  t.reply(2);
  t.reply(3);
  assert.deepEqual([t.sent(), t.state.confirmed, t.acks.isSettled], ["3 +ACK", 6, true]);
  t.finish(7, "a");
  assert.equal(t.sent(), "7 +ACK");
});

Deno.test("a 503 confirms nothing, and the ack is sent again after a second", () => {
  using t = ackOrderAlone();
  t.finish(1, "a");
  t.finish(2, "a");
  t.reply(1, 503);
  t.clock.tick(999);
  assert.deepEqual([t.sent(), t.held.size], ["1 +ACK", 2]);
  t.clock.tick(1);
  assert.equal(t.sent(), "1 +ACK");
});

Deno.test("nothing is sent without the lease", () => {
  using t = ackOrderAlone();
  t.finish(1, "a");
  t.state.maySend = false;
  t.finish(2, "b");
  t.clock.tick(5000);
  assert.equal(t.sent(), "1 +ACK");
});

Deno.test("a reset returns the acks in doubt, and their late replies count for nothing", () => {
  using t = ackOrderAlone();
  t.finish(1, "a");
  t.finish(2, "a");
  assert.deepEqual(t.acks.reset().map(({ msg }) => msg.seq), [1]);
  t.reply(1);
  t.finish(3, "a");
  assert.deepEqual([t.sent(), t.held.size], ["1 +ACK, 3 +ACK", 3]);
  t.acks.close();
  assert.equal(t.clock.countTimers(), 0);
});
