// A redrive into a stream whose limits could push something out.

import assert from "node:assert/strict";
import type { StreamConfig } from "@nats-io/jetstream";
import { deadLetters } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { headersOf, until } from "../../support/basics.ts";
import { addDeadLetters, numbered, numbers } from "../../support/dead_letters.ts";
import { IN_MEMORY, testSince } from "../../support/nats.ts";
import { type Streams, withStreams } from "../streams.ts";
import { failRest, runRest, sendBack } from "./support.ts";

/** Recreates IN with these settings and the consumer `c`. */
async function remake(t: Streams, config: Partial<StreamConfig>): Promise<void> {
  await t.jsm.streams.delete("IN");
  await t.addStream("IN", { ...IN_MEMORY, ...config });
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
}

Deno.test("where a subject keeps one message, two consumers' dead letters do not replace each other", async () => {
  await using t = await withStreams();
  await remake(t, { max_msgs_per_subject: 1, discard: "new" });
  for (const n of numbers(50)) await t.js.publish(`in.${n}`, n);
  for (const name of ["c", "d"]) await failRest(t, "IN", name);

  const first = await sendBack(t);
  assert.deepEqual([first.sent, first.failed], [50, 50]);
  assert.match(first.reasons[0], /max_msgs_per_subject of 1, .* consumer "c" has not finished/);
  assert.deepEqual([await runRest(t, "IN"), await runRest(t, "IN", "d")], [numbers(50), []]);
  assert.equal((await sendBack(t)).sent, 50);
  assert.deepEqual([await runRest(t, "IN", "d"), await t.stored("DEAD")], [numbers(50), []]);
});

for (const retention of ["limits", "workqueue", "interest"] as const) {
  Deno.test(`a full stream with ${retention} retention loses nothing unread`, async () => {
    await using t = await withStreams();
    await remake(t, { max_msgs: 10, retention });
    await t.send("live");
    await addDeadLetters(t.nc, numbered(20));
    const { sent, failed, reasons } = await sendBack(t);
    assert.deepEqual([sent, failed], [9, 11]);
    assert.match(reasons[0], /letter 10 .* max_msgs of 10, and its message 1 would be pushed out/);
    assert.deepEqual(await runRest(t, "IN"), ["live", ...numbers(9)]);
    assert.deepEqual(await t.texts("DEAD"), numbers(20).slice(9));
  });
}

Deno.test("dead letters go through a small stream as fast as its worker makes room", async () => {
  await using t = await withStreams();
  await remake(t, { max_msgs: 3 });
  await addDeadLetters(t.nc, numbered(40));
  const ran: string[] = [];
  await using _ = await t.start(tap((_, msg) => ran.push(msg.string())));
  assert.deepEqual(await sendBack(t), { sent: 40, skipped: 0, failed: 0, reasons: [] });
  await t.settled();
  assert.deepEqual(ran, numbers(40));
});

Deno.test("a message counts as read once each consumer whose filter takes it has finished it", async () => {
  await using t = await withStreams();
  await remake(t, { max_msgs: 2 });
  const slow = { durable_name: "slow", ack_policy: "explicit", filter_subject: "in.b" } as const;
  await t.jsm.consumers.add("IN", slow);
  await t.js.publish("in.a", "a");
  await t.js.publish("in.b", "b");
  await runRest(t, "IN");
  await (await t.js.consumers.get("IN", "slow")).next();
  await addDeadLetters(t.nc, numbered(2));
  assert.match((await sendBack(t)).reasons.join(), /^redrive: letter 2 .* "slow" has not finished/);
  assert.deepEqual(await t.texts("IN"), ["b", "1"]);
});

Deno.test("a message above max_bytes stays a dead letter, and one below pushes out only what is read", async () => {
  await using t = await withStreams();
  await remake(t, { max_bytes: 2000 });
  const [read, unread, fits] = ["r".repeat(900), "u".repeat(900), "f".repeat(700)];
  await t.send(read);
  await runRest(t, "IN");
  await t.send(unread);
  await addDeadLetters(t.nc, ["x".repeat(2000), "y".repeat(1200), fits].map((data) => ({ data })));
  const { reasons } = await sendBack(t);
  assert.match(reasons[0], /letter 1 .* has max_bytes 2000, and it needs/);
  assert.match(reasons[1], /letter 2 .* max_bytes of 2000, and its message 2 would be pushed out/);
  assert.deepEqual(await t.texts("IN"), [unread, fits]);
});

Deno.test("a stream that holds dead letters too does not lose one to a redrive", async () => {
  await using t = await withStreams();
  await t.jsm.streams.update("IN", { max_msgs: 2 });
  const consumer = { durable_name: "c", ack_policy: "explicit", filter_subject: "in.a" } as const;
  await t.jsm.consumers.add("IN", consumer);
  await addDeadLetters(t.nc, numbers(2).map((data) => ({ data, subject: "in.dead" })));
  const [, second] = await Array.fromAsync(deadLetters(t.nc, { stream: "IN" }));
  await assert.rejects(second.redrive(), /which is a dead letter/);
  assert.deepEqual(await t.texts("IN"), ["1", "2"]);
});

Deno.test("a large stream that is full of read messages takes dead letters many at a time, up to its limit", async () => {
  await using t = await withStreams();
  await remake(t, { max_msgs: 4000 });
  await Promise.all(numbers(4000).map((n) => t.js.publish("in.a", n, { timeout: 30_000 })));
  await runRest(t, "IN");
  await addDeadLetters(t.nc, numbered(1000));
  const looks = t.collect("$JS.API.STREAM.INFO.IN");
  assert.equal((await sendBack(t)).sent, 1000);
  assert.ok(looks.length > 0 && looks.length < 200, `${looks.length} looks`);

  // Room for 1,400, which is more than the reserve that is left to others.
  await runRest(t, "IN");
  await Promise.all(numbers(2600).map(() => t.js.publish("in.a", "live", { timeout: 30_000 })));
  await addDeadLetters(t.nc, numbered(1405));
  const { sent, failed } = await sendBack(t);
  assert.deepEqual([sent, failed, (await runRest(t, "IN")).length], [1400, 5, 4000]);
});

for (const limit of ["max_msgs", "max_msgs_per_subject"]) {
  testSince(
    "2.10.14",
    `a publisher who takes the last of ${limit} after the look keeps it`,
    async () => {
      await using t = await withStreams();
      await remake(t, { [limit]: 1 });
      await addDeadLetters(t.nc, numbered(1));
      const nc = await t.open();
      // The live message is put on the wire just ahead of the redriven one.
      const publish = nc.publish.bind(nc);
      let overtakers = 1;
      nc.publish = (subject, ...rest) => {
        if (subject === "in.a" && overtakers-- > 0) publish("in.a", "live");
        publish(subject, ...rest);
      };
      assert.equal((await sendBack(t, {}, nc)).failed, 1);
      assert.deepEqual([await t.texts("IN"), await t.texts("DEAD")], [["live"], ["1"]]);
    },
  );
}

Deno.test("the counts of two runs at once add up", async () => {
  await using t = await withStreams();
  for (const [config, sent] of [[{}, 300], [{ max_msgs: 100 }, 100]] as const) {
    await remake(t, config);
    await addDeadLetters(t.nc, numbered(300));
    const [a, b] = await Promise.all([sendBack(t), sendBack(t, {}, await t.open())]);
    assert.equal(a.sent + b.sent, sent);
    assert.deepEqual(await t.texts("IN"), numbers(sent));
    assert.deepEqual(await t.texts("DEAD"), numbers(300).slice(sent));
  }
});

Deno.test("after a run that crashed, a dead letter goes only if its message is still there", async () => {
  await using t = await withStreams();
  await remake(t, {});
  await addDeadLetters(t.nc, numbered(2));
  await using proxy = await startProxy(t.server.url);
  proxy.filter = (text) => !text.includes("MSG.DELETE");
  const crashing = await t.open({ servers: proxy.url });
  const run = sendBack(t, {}, crashing);
  await until(async () => (await t.stored("IN")).length === 2);
  await crashing.close();
  await run;

  await t.jsm.streams.deleteMessage("IN", 2);
  const { sent, reasons } = await sendBack(t);
  assert.deepEqual([sent, await t.texts("IN"), await t.texts("DEAD")], [1, ["1"], ["2"]]);
  assert.match(reasons[0], /an earlier run sent it, but its message is not to be seen/);
});

Deno.test("nothing is sent that would not be confirmed, or that its consumer would skip", async () => {
  await using t = await withStreams();
  await addDeadLetters(t.nc, numbered(1));
  await remake(t, { no_ack: true });
  assert.match((await sendBack(t)).reasons[0], /has no_ack/);
  assert.deepEqual(await t.stored("IN"), []);

  await remake(t, {});
  const starts = [
    { deliver_policy: "by_start_sequence", opt_start_seq: 100 },
    { deliver_policy: "by_start_time", opt_start_time: "2099-01-01T00:00:00Z" },
  ] as const;
  for (const start of starts) {
    await t.jsm.consumers.delete("IN", "c");
    await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit", ...start });
    assert.match((await sendBack(t)).reasons[0], /starts at a later message/);
  }
  assert.deepEqual([await t.stored("IN"), await t.texts("DEAD")], [[], ["1"]]);
});

testSince(
  "2.12",
  "a dead letter stays if its subject has a schedule, or its stream counts",
  async () => {
    await using t = await withStreams();
    await addDeadLetters(t.nc, numbered(1));
    await remake(t, { allow_msg_schedules: true });
    const schedule = {
      "Nats-Schedule": "@at 2099-01-01T00:00:00Z",
      "Nats-Schedule-Target": "in.b",
    };
    await t.js.publish("in.a", "later", { headers: headersOf(schedule) });
    assert.match((await sendBack(t)).reasons[0], /a schedule waits on "in.a"/);
    await remake(t, { allow_msg_counter: true });
    assert.match((await sendBack(t)).reasons[0], /increment/);
    assert.deepEqual(await t.texts("DEAD"), ["1"]);
  },
);

Deno.test("a user who may not see what would be pushed out sends only what has room", async () => {
  const apis = ["STREAM.INFO.*", "STREAM.MSG.*.DEAD", "CONSUMER.INFO.IN.c"];
  const publish = JSON.stringify([...apis.map((api) => `$JS.API.${api}`), "in.>"]);
  const config = `authorization { users: [
    { user: admin, password: a }
    { user: ops, password: b, permissions: { publish: ${publish} } }
  ] }`;
  await using t = await withStreams({ config }, { user: "admin", pass: "a" });
  await remake(t, { max_msgs: 2 });
  await addDeadLetters(t.nc, numbered(3));
  const { reasons } = await sendBack(t, {}, await t.open({ user: "ops", pass: "b" }));
  assert.match(reasons.join(), /^redrive: letter 3 .*Permissions Violation.*MSG.GET.IN/);
  assert.deepEqual([await t.texts("IN"), await t.texts("DEAD")], [["1", "2"], ["3"]]);
});
