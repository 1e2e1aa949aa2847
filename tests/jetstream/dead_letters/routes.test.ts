import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { type ConsumeOptions, persist, redrive } from "@msgpipe/msgpipe/jetstream";
import { filter, guard, tap } from "@msgpipe/msgpipe/steps";
import { Pipeline } from "@msgpipe/msgpipe";
import { headersOf, until } from "../../support/basics.ts";
import { addDeadLetters } from "../../support/dead_letters.ts";
import { IN_MEMORY, testSince } from "../../support/nats.ts";
import { type Streams, withStreams } from "../streams.ts";

/** Makes a dead letter of the consumer's one message. */
async function failOne(t: Streams, options: Partial<ConsumeOptions>): Promise<string> {
  await using runner = await t.start(guard(() => false), options);
  await until(() => runner.stats.dead);
  return (await t.stored("DEAD")).at(-1)!.header.get("Msgpipe-Subject");
}

/** Sends the dead letter back, and gives the subject on which the consumer then runs it. */
async function runAgain(t: Streams, options: Partial<ConsumeOptions>): Promise<string> {
  assert.deepEqual(await redrive(t.nc, { stream: "DEAD" }), { sent: 1, skipped: 0, failed: 0 });
  let subject = "";
  await using _ = await t.start(tap((_, msg) => subject = msg.subject), options);
  await until(() => subject);
  return subject;
}

/** Gives the reason why the dead letter stays. */
async function stays(t: Streams): Promise<string> {
  let reason = "";
  const result = await redrive(t.nc, { stream: "DEAD", onError: (error) => reason = `${error}` });
  assert.deepEqual([result.failed, (await t.stored("DEAD")).length], [1, 1]);
  return reason;
}

testSince(
  "2.10",
  "a subject transform is undone, so that the dead letter reaches its consumer",
  async () => {
    await using t = await withStreams();
    const transforms = [
      ["ev.>", "ev.v1.>"],
      ["ev.*.*", "ev.{{partition(3,1)}}.{{wildcard(1)}}.$2"],
      ["ev.*.*", "moved.{{ Partition(7, 2, 1) }}.$2.$1"],
      ["ev.*.>", "{{wildcard(1)}}.>"],
      ["ev.*.*", "ev.{{split(1,-)}}.$2"],
      ["ev.*.*", "ev.{{splitFromLeft(1,2)}}.$2"],
      ["ev.*.*", "ev.{{splitFromRight(1,2)}}.$2"],
      ["ev.*.*", "ev.{{sliceFromLeft(1,2)}}.$2"],
      ["ev.*.*", "ev.{{sliceFromRight(1,2)}}.$2"],
      ["ev.other", "ev.untouched"],
    ];
    for (const [src, dest] of transforms) {
      await t.addStream("EV", { ...IN_MEMORY, subject_transform: { src, dest } });
      await t.js.publish("ev.ab-cd.new");
      const [{ subject }] = await t.stored("EV");
      const options = { stream: "EV", consumer: { durable_name: "c", filter_subject: subject } };
      await failOne(t, options);
      assert.equal(await runAgain(t, options), subject, dest);
      await t.jsm.streams.delete("EV");
    }
  },
);

testSince(
  "2.10",
  "a dead letter goes back through the stream that its own is sourced from",
  async () => {
    await using t = await withStreams();
    await t.jsm.streams.add({
      name: "COPY",
      sources: [{ name: "IN", subject_transforms: [{ src: "in.*", dest: "copy.$1" }] }],
      subject_transform: { src: "copy.*", dest: "copy.{{partition(5,1)}}.$1" },
    });
    await t.send("x");
    const subject = await failOne(t, { stream: "COPY" });
    assert.match(subject, /^copy\.\d\.a$/);
    assert.equal(await runAgain(t, { stream: "COPY" }), subject);
  },
);

testSince(
  "2.10",
  "a dead letter stays, with the reason, if it would not reach its consumer",
  async () => {
    await using t = await withStreams();
    await t.send("x");
    await failOne(t, { consumer: { durable_name: "c", filter_subject: "in.a" } });
    await t.jsm.consumers.update("IN", "c", { filter_subject: "in.b" });
    assert.match(await stays(t), /stored as "in.a", which .* does not read; change the consumer's/);
    await t.jsm.streams.update("IN", { subjects: ["in.b"] });
    await t.addStream("THIEF", { subjects: ["in.a"] });
    assert.match(await stays(t), /no subject .* leads to "in.a" in "IN"/);
    assert.deepEqual(await t.stored("THIEF"), []);
  },
);

testSince("2.10", "a transform cuts a token by bytes, and not at all for a size of 0", async () => {
  await using t = await withStreams();
  const cuts = [
    "left",
    "right",
    "splitFromLeft",
    "splitFromRight",
    "sliceFromLeft",
    "sliceFromRight",
  ];
  const dests = [
    // A size of 1 or 4 cuts the first character in two.
    ...cuts.flatMap((cut) => [0, 1, 2, 4, 5].map((size) => `v.{{${cut}(1,${size})}}.$1`)),
    ...["left(1,0)", "right(1,9)", "sliceFromLeft(1,2)"].map((call) => `v.{{${call}}}`),
  ];
  for (const dest of dests) {
    await t.addStream("U", { ...IN_MEMORY, subject_transform: { src: "u.*", dest } });
    await t.js.publish("u.über");
    const [{ subject }] = await t.stored("U");
    const filter_subject = subject.replace(/[^.]*\ufffd[^.]*/g, "*");
    await t.jsm.consumers.add("U", { durable_name: "c", ack_policy: "explicit", filter_subject });
    await addDeadLetters(t.nc, [{ data: "", fields: { Stream: "U", Subject: subject } }]);
    assert.equal((await redrive(t.nc, { stream: "DEAD" })).sent, 1, dest);
    assert.equal((await t.stored("U"))[1].subject, subject, dest);
    await t.jsm.streams.delete("U");
  }
});

testSince(
  "2.10",
  "a dead letter stays if a transform has cut its subject's only copy of a character",
  async () => {
    await using t = await withStreams();
    await t.addStream("U", { subject_transform: { src: "u.*", dest: "v.{{sliceFromLeft(1,1)}}" } });
    await t.js.publish("u.über");
    await failOne(t, { stream: "U" });
    assert.match(await stays(t), /no subject that can be worked out/);
  },
);

testSince("2.11", "a bucket's expiry marker brings no key back to life", async () => {
  await using t = await withStreams();
  const kvm = new Kvm(t.nc);
  const bucket = await kvm.create("b", { markerTTL: 60_000 });
  const copy = await kvm.create("copy");
  await bucket.create("key", "value", "1s");
  const pipeline = new Pipeline(
    filter((_, msg) => msg.data.length === 0),
    persist(t.nc, "$KV.copy.key"),
    guard(() => false),
  );
  await using runner = await t.start(pipeline, { stream: "KV_b" });
  await until(() => runner.stats.dead);
  assert.match(await stays(t), /expiry marker/);
  assert.notEqual((await bucket.get("key"))?.operation, "PUT");
  assert.equal(await copy.get("key"), null);
});

testSince("2.11", "a redriven message keeps its TTL", async () => {
  await using t = await withStreams();
  await t.addStream("TTL", { allow_msg_ttl: true });
  await t.js.publish("ttl.a", "x", { ttl: "1h" });
  await failOne(t, { stream: "TTL" });
  await runAgain(t, { stream: "TTL" });
  assert.equal((await t.stored("TTL"))[1].header.get("Nats-TTL"), "1h");
});

testSince("2.12", "a schedule's own message is not sent back, which would cancel it", async () => {
  await using t = await withStreams();
  await t.addStream("PLAN", { allow_msg_schedules: true });
  const schedule = {
    "Nats-Schedule": "@at 2099-01-01T00:00:00Z",
    "Nats-Schedule-Target": "plan.b",
  };
  await t.js.publish("plan.a", "x", { headers: headersOf(schedule) });
  // Only an earlier release makes a dead letter of a schedule.
  await t.jsm.consumers.add("PLAN", { durable_name: "c", ack_policy: "explicit" });
  const deadLetter = headersOf({
    "Msgpipe-Version": "1",
    "Msgpipe-Subject": "plan.a",
    "Msgpipe-Stream": "PLAN",
    "Msgpipe-Consumer": "c",
    "Msgpipe-Sequence": "1",
    "Msgpipe-Deliveries": "1",
    "Msgpipe-Original-Nats-Schedule": schedule["Nats-Schedule"],
  });
  await t.js.publish("dead.in", "x", { headers: deadLetter });
  assert.match(await stays(t), /defines a schedule/);
  assert.equal((await t.stored("PLAN")).length, 1);
});
