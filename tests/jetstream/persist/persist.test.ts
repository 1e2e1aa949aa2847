import assert from "node:assert/strict";
import type { JsMsg } from "@nats-io/jetstream";
import { IN_MEMORY, testSince } from "../../support/nats.ts";
import { withStreams } from "../streams.ts";
import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist, redrive } from "@msgpipe/msgpipe/jetstream";
import {
  broadcast,
  each,
  guard,
  items,
  json,
  map,
  recover,
  retry,
  tap,
  text,
} from "@msgpipe/msgpipe/steps";
import { captureWarnings, headersOf, message, until } from "../../support/basics.ts";

Deno.test("every distinct output is stored, and a redelivery adds no duplicate", async () => {
  await using t = await withStreams();
  await t.send("[1,1]");
  const save = persist(t.nc, "out.a");
  let tries = 0;
  const pipeline = new Pipeline(
    json<number[]>(),
    save,
    save,
    persist(t.nc, "out.b"),
    each(items(), save, { concurrency: 2 }),
    each(items(), save),
    broadcast(save, save),
    recover(new Pipeline(save, guard(() => false)), (_, m) => save(m)),
    tap(async (_, m) => {
      for (const _ of [1, 2]) await save(new MutableMsg(m));
    }),
    map(() => Math.random()),
    retry(new Pipeline(save, tap(() => assert.ok(++tries % 2 === 0))), { backoff: 0 }),
    () => message("unrelated"),
  ).pipe(save).pipe(tap((_, m) => assert.ok((m.source as JsMsg).redelivered)));
  await using runner = await t.start(pipeline);
  await t.settled();
  assert.deepEqual([runner.stats.received, (await t.stored("OUT")).length], [2, 15]);
});

Deno.test("another consumer, and a recreated stream, make other outputs", async () => {
  await using t = await withStreams();
  for (const _ of [1, 2]) {
    await t.send("x");
    for (const durable_name of ["c", "d"]) {
      await using _ = await t.start(persist(t.nc, "out.a"), { consumer: { durable_name } });
      await t.settled(durable_name);
    }
    await t.jsm.streams.delete("IN");
    await t.addStream("IN", IN_MEMORY);
  }
  assert.equal((await t.stored("OUT")).length, 4);
});

Deno.test("in your own loop, into the same stream, control headers do no harm", async () => {
  await using t = await withStreams();
  await t.js.publish("in.a", "x", {
    msgID: "1",
    expect: { lastSequence: 0, streamName: "IN" },
    headers: headersOf({ keep: "1" }),
  });
  await t.jsm.consumers.add("IN", {
    durable_name: "c",
    ack_policy: "explicit",
    filter_subject: "in.a",
  });
  const consumer = await t.js.consumers.get("IN", "c");
  const first = new Pipeline(persist(t.nc, "in.b"));
  const second = new Pipeline(map(() => 2), persist(t.nc, "in.b"));
  for (const _ of [1, 2]) {
    const delivery = (await consumer.next())!;
    for (const pipeline of [first, first, second]) await pipeline.transform(delivery);
    delivery.nak();
  }
  assert.deepEqual(await t.texts("IN"), ["x", "x", "2"]);
  assert.deepEqual((await t.stored("IN"))[1].header.keys(), ["keep", "Nats-Msg-Id"]);
});

Deno.test("the id option decides what is a duplicate, and must be fit for a header", async () => {
  await using t = await withStreams();
  const pipeline = new Pipeline(text(), persist(t.nc, "out.a", { id: (v) => v }));
  for (const id of "aab") await pipeline.transform(message(id));
  for (const id of ["a\r\nNats-Rollup: all", "a "]) {
    await assert.rejects(pipeline.transform(message(id)), { code: 400 });
  }
  assert.deepEqual(await t.texts("OUT"), ["a", "b"]);
});

Deno.test("anything but the stream's publish ack is an error", async () => {
  await using t = await withStreams({ config: "max_payload: 2048" });
  await t.addStream("SMALL", { max_msg_size: 10 });
  t.collect("mute");
  t.nc.subscribe("echo", { callback: (_, m) => void m.respond(m.data) });
  const send = (subject: string, data = "x") =>
    persist(t.nc, subject, { timeoutMs: /mute|echo/.test(subject) ? 300 : 5000 })(message(data));
  await assert.rejects(send("nowhere"), { name: "Error", message: /no stream stores nowhere/ });
  await assert.rejects(send("mute"), { name: "Error", message: /within 300 ms/ });
  await Promise.all(
    ["", "ok", "null", "{}", `{"stream":"S","seq":0}`].map((reply) =>
      assert.rejects(send("echo", reply), /is no confirmation/)
    ),
  );
  await assert.rejects(send("small.a", "x".repeat(20)), { code: 413 });
  await assert.rejects(send("out.a", "x".repeat(3000)), { code: 413 });
  t.nc.subscribe("out.a", { callback: (_, m) => void m.respond("a bystander") });
  await send("out.a");
});

Deno.test("a reply that only begins as the last publish ack did is none", async () => {
  await using t = await withStreams();
  t.nc.subscribe("echo", { callback: (_, m) => void m.respond(m.data) });
  const send = (reply: string) => persist(t.nc, "echo", { timeoutMs: 1000 })(message(reply));
  await send(`{"stream":"S","seq":7}`);
  await send(`{"stream":"S","seq":8}`);
  await Promise.all(
    ["", "}", "0}", "-1}", "0x9}", "99", "9}}"].map((end) =>
      assert.rejects(send(`{"stream":"S","seq":${end}`), /is no confirmation/)
    ),
  );
});

Deno.test("a full stream is an error each time, and stores the message once it has room", async () => {
  await using t = await withStreams();
  await t.addStream("FULL", { max_msgs: 1, discard: "new" });
  await t.js.publish("full.a", "first");
  const save = () => persist(t.nc, "full.a", { id: () => "same" })(message("second"));
  for (const _ of [1, 2]) {
    await assert.rejects(save(), { name: "Error", message: /maximum messages/ });
  }
  await t.jsm.streams.purge("FULL");
  await save();
  assert.deepEqual(await t.texts("FULL"), ["second"]);
});

Deno.test("a JetStream domain and an inbox prefix are honoured, and a denial is named", async () => {
  await using t = await withStreams({
    jetstream: "domain: hub",
    config:
      `authorization { users: [{ user: all, password: p }, { user: few, password: p, permissions: { subscribe: "mine.>", publish: { deny: "out.secret" } } }] }`,
  }, { user: "all", pass: "p" });
  const nc = await t.open({ user: "few", inboxPrefix: "mine" });
  const jetstream = { domain: "hub" };
  await t.send("x");
  await assert.rejects(t.start(new Pipeline(), { jetstream: { domain: "other" } }, nc));
  await using _ = await t.start(persist(nc, "out.a", { jetstream }), { jetstream }, nc);
  await t.settled();
  assert.deepEqual([await t.texts("OUT"), jetstream], [["x"], { domain: "hub" }]);
  assert.equal((await redrive(nc, { stream: "DEAD", jetstream })).failed, 0);
  await assert.rejects(persist(nc, "out.secret")(message()), /Permissions Violation/);
  await assert.rejects(
    persist(nc, "out.a", { jetstream: { domain: "other" }, timeoutMs: 100 })(message()),
    /no stream confirmed/,
  );
});

Deno.test("a message with an expected sequence is a success when it is delivered again", async () => {
  await using t = await withStreams();
  for (const header of ["Nats-Expected-Last-Sequence", "Nats-Expected-Last-Subject-Sequence"]) {
    const { seq } = await t.js.publish("out.a", "before");
    if (header.includes("Subject")) await t.js.publish("out.b", "between");
    const save = (id: string) =>
      persist(t.nc, "out.a", { id: () => `${id} é ${seq}`, headers: { [header]: seq } })(
        message(id),
      );
    await save("mine");
    await t.js.publish("out.a", "after");
    await save("mine");
    await assert.rejects(save("rival"), { name: "Error", message: /wrong last sequence/ });
  }
  assert.equal((await t.texts("OUT")).join(" "), "before mine after before between mine after");
});

testSince("2.12", "schedules for one subject replace each other, with one warning", async () => {
  await using t = await withStreams();
  await t.addStream("TIMER", { allow_msg_schedules: true });
  using warned = captureWarnings();
  const at = (time: Date) => ({
    "Nats-Schedule": `@at ${time.toISOString()}`,
    "Nats-Schedule-Target": "timer.due",
  });
  let due = new Date("2099-01-01");
  const setTimer = persist(t.nc, "timer.wait", { headers: () => at(due) });
  await setTimer(message("first"));
  await setTimer(message("second"));
  assert.deepEqual(await t.texts("TIMER"), ["second"]);

  due = new Date();
  await setTimer(message("third"));
  await until(async () => (await t.stored("TIMER")).some((m) => m.subject === "timer.due"));
  // A subject callback chooses which schedules replace each other, so it gets no warning.
  await persist(t.nc, () => "timer.other", { headers: at(new Date("2099-01-01")) })(message());
  assert.equal(warned.seen.length, 1);
  assert.match(warned.seen[0], /"timer.wait" replaces the last.*use schedule/);
});

testSince("2.15", "headers that can never be stored are a rejection", async () => {
  await using t = await withStreams();
  await t.addStream("ALL", { allow_msg_schedules: true, allow_atomic: true });
  const timed = { "Nats-Schedule": "@every 1h", "Nats-Schedule-Target": "all.due" };
  const cases: [Record<string, string>, RegExp][] = [
    [{ "Nats-Batch-Id": "a" }, /sequence is missing/],
    [{ "Nats-Expected-Last-Subject-Sequence-Subject": "all.*" }, /missing sequence/],
    [{ ...timed, "Nats-Schedule-Source": "all.*" }, /source is invalid/],
    [{ ...timed, "Nats-Schedule-Time-Zone": "Nowhere/Land" }, /time zone is invalid/],
    [{ "Nats-Scheduler": "all.b" }, /invalid scheduler/],
    [{ "Nats-Stream-Source": "OTHER 1" }, /source header is not allowed/],
  ];
  for (const [headers, text] of cases) {
    const save = persist(t.nc, () => "all.a", { headers });
    await assert.rejects(save(message()), { code: 400, message: text });
  }
});
