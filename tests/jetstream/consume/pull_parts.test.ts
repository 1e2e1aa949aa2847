// The held messages and the monitor, each alone against a server.

import assert from "node:assert/strict";
import type { Delivery } from "../../../src/jetstream/consume/delivery.ts";
import { HeldMessages } from "../../../src/jetstream/consume/pull/held_messages.ts";
import { ConsumerMonitor } from "../../../src/jetstream/consume/pull/monitor.ts";
import { StoredMsg } from "../../../src/jetstream/stored_msg.ts";
import { until } from "../../support/basics.ts";
import { withStreams } from "../streams.ts";

const CONFIG = { durable_name: "c", ack_policy: "explicit" } as const;
const IDLE = {
  failedAgain: false,
  isFreeForMore: true,
  held: 0,
  someWait: false,
  isOutOfBytes: false,
};

async function withHeld(...payloads: string[]) {
  const t = await withStreams();
  await t.jsm.consumers.add("IN", CONFIG);
  await t.send(...payloads);
  const held = new HeldMessages("c", {
    manager: t.jsm,
    settings: { stream: "IN" },
    scheduler: { drop() {}, isDeferred: () => false },
    report: (error) => t.errors.push(error),
  });
  const next = () =>
    new Promise<StoredMsg>((resolve) => {
      const reply = `delivered.${crypto.randomUUID()}`;
      t.nc.subscribe(reply, { max: 1, callback: (_, raw) => resolve(new StoredMsg(t.nc, raw)) });
      t.nc.publish("$JS.API.CONSUMER.MSG.NEXT.IN.c", "1", { reply });
    });
  const hold = async () => held.add(await next()) as Delivery;
  return { ...t, held, next, hold };
}

async function withMonitor() {
  const t = await withStreams();
  const heard: string[] = [];
  const monitor = new ConsumerMonitor(await t.jsm.consumers.add("IN", CONFIG), "c", {
    nc: t.nc,
    manager: t.jsm,
    settings: { stream: "IN" },
    report: (error) => heard.push(error.message),
    stallChanged: () => heard.push(`stalled: ${monitor.stalled}`),
    fail: (error) => heard.push(error.message),
  }, {
    held: { size: 0 },
    wanted: () => 1,
    isIdle: () => true,
    pull: () => heard.push("pull"),
    longestBacklog: () => undefined,
    recreated: () => heard.push("recreated"),
  });
  return { ...t, monitor, heard };
}

Deno.test("a message's bytes are held until its ack, or until its payload is freed", async () => {
  await using t = await withHeld("x".repeat(1000), "y".repeat(2000));
  const [first, second] = [await t.hold(), await t.hold()];
  const kilobytes = () => Math.floor(t.held.bytes / 1000);
  assert.equal(kilobytes(), 3);
  t.held.dropPayload(second);
  assert.deepEqual([kilobytes(), t.held.keys()], [1, [1, 2]]);
  first.settle("ack");
  second.retry(0);
  assert.deepEqual([t.held.bytes, t.held.size, t.held.emptied.size], [0, 0, 0]);
  assert.equal((await t.next()).seq, 2);
});

Deno.test("a message that comes again while it is held is held once, and acked as the newer", async () => {
  await using t = await withHeld("x");
  const delivery = await t.hold();
  t.nc.publish(delivery.msg.ackSubject, "-NAK");
  const again = await t.next();
  assert.equal(t.held.add(again), "already held");
  assert.deepEqual([t.held.values(), delivery.msg.ackSubject], [[delivery], again.ackSubject]);
});

Deno.test("a message gets no in-progress ack until a second check finds it held", async () => {
  await using t = await withHeld("x");
  await t.hold();
  let extended = 0;
  const check = (ackWaitMs: number) => t.held.extendDeadlines(ackWaitMs, () => extended++);
  assert.deepEqual([check(1), check(3_600_000), extended], [false, true, 0]);
  await until(() => check(1) && extended);
  assert.equal(extended, 1);
});

Deno.test("held messages that the stream has removed are dropped, with one report", async () => {
  await using t = await withHeld("first", "kept", "in a gap", "last");
  for (let count = 0; count < 4; count++) await t.hold();
  for (const sequence of [1, 3]) await t.jsm.streams.deleteMessage("IN", sequence);
  await t.held.consumerRecreated();
  assert.deepEqual(t.held.keys(), [2, 4]);
  assert.deepEqual(t.errors.map((error) => Object(error).code), ["MESSAGES_REMOVED"]);
});

Deno.test("the monitor follows a consumer's config, and tells an update from a new consumer", async () => {
  await using t = await withMonitor();
  await t.jsm.consumers.update("IN", "c", { ack_wait: 2e9 });
  await t.monitor.refresh();
  assert.deepEqual([t.monitor.ackWaitMs, t.monitor.maxDeliver, t.heard], [2000, Infinity, []]);
  await t.jsm.consumers.delete("IN", "c");
  await t.jsm.consumers.add("IN", { ...CONFIG, max_deliver: 9 });
  await t.monitor.refresh();
  assert.deepEqual([t.monitor.maxDeliver, t.heard], [9, ["recreated"]]);
});

Deno.test("after a failed pull, the monitor has pulling go on if the consumer exists, and fails if not", async () => {
  await using t = await withMonitor();
  t.monitor.pullFailed("pulls get no answer");
  assert.equal(t.monitor.isLookingUp, true);
  await until(() => t.heard.length);
  assert.deepEqual([t.heard.splice(0), t.monitor.isLookingUp], [["pull"], false]);
  await t.jsm.consumers.delete("IN", "c");
  t.monitor.pullFailed("pulls get no answer");
  await until(() => t.heard.length);
  assert.deepEqual(t.heard, ["consumer deleted: the server does not know it"]);
});

Deno.test("the monitor reports a stall once, and notes its end", async () => {
  await using t = await withMonitor();
  for (const reason of [undefined, "a reason", "a reason", undefined]) {
    t.monitor.stallReason = reason;
    t.monitor.reportStall(IDLE);
  }
  const report = "c gives no messages: a reason; the runner keeps trying";
  assert.deepEqual(t.heard, ["stalled: true", report, "stalled: false"]);
});

Deno.test("a message may be lost to another worker once the server is not heard for half of ack_wait", async () => {
  await using t = await withMonitor();
  const delivery = { missedDeadlines: t.monitor.missedDeadlines };
  t.monitor.config.ack_wait = 3600e9;
  assert.equal(t.monitor.mayHaveLost(delivery), false);
  t.monitor.config.ack_wait = 10e6;
  await until(() => t.monitor.mayHaveLost(delivery));
  await t.monitor.refresh();
  assert.equal(t.monitor.mayHaveLost(delivery), true, "a later reply does not undo that");
});
