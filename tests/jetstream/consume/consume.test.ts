import assert from "node:assert/strict";
import type { JsMsg } from "@nats-io/jetstream";
import { ackWait, withStreams } from "../streams.ts";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { filter, guard, tap, text } from "@msgpipe/msgpipe/steps";
import { bytes, gate, headersOf, never, turn, until } from "../../support/basics.ts";
import { trackTimers } from "../../support/timers.ts";

const deliveries = (m: MutableMsg) => (m.source as JsMsg).info.deliveryCount;

Deno.test("each outcome ends as the table says, and a dead letter tells why", async () => {
  await using t = await withStreams();
  await t.send("ok", "drop", "flaky", "reject", "broken");
  await using runner = await t.start(
    new Pipeline(
      text(),
      filter((v) => v !== "drop"),
      guard((v) => v !== "reject"),
      function work(m) {
        if (m.value === "broken" || (m.value === "flaky" && deliveries(m) < 3)) {
          throw new Error(
            `down\n${"x".repeat(5000)}`,
          );
        }
        return m;
      },
    ),
    { attempts: 3 },
  );
  await t.settled();
  const deadLetters = await t.stored("DEAD");
  const fields = [
    "Version",
    "Subject",
    "Stream",
    "Consumer",
    "Sequence",
    "Deliveries",
    "Step",
    "Error",
  ];
  assert.deepEqual(
    deadLetters.map((m) => [m.string(), ...fields.map((name) => m.header.get(`Msgpipe-${name}`))]),
    [
      ["reject", "1", "in.a", "IN", "c", "4", "1", "guard", "forbidden"],
      ["broken", "1", "in.a", "IN", "c", "5", "3", "work", `down ${"x".repeat(1019)}`],
    ],
  );
  assert.deepEqual(runner.stats, {
    state: "running",
    received: 9,
    ok: 2,
    dropped: 1,
    failed: 6,
    retried: 4,
    dead: 2,
    shed: 0,
    inFlight: 0,
    pending: 0,
  });
});

Deno.test("msg.source is a JsMsg that agrees with the client's own", async () => {
  await using t = await withStreams();
  await t.js.publish("in.a", "[1]", { headers: headersOf({ a: "1" }) });
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  const theirs = (await (await t.js.consumers.get("IN", "c")).next())!;
  await t.jsm.consumers.delete("IN", "c");
  let ours!: JsMsg;
  let confirmed = false;
  await using _ = await t.start(
    tap(async (_, m) => confirmed = await (ours = m.source as JsMsg).ackAck()),
  );
  await until(() => confirmed);
  const view = (
    m: JsMsg,
  ) => [
    m.subject,
    m.string(),
    m.json(),
    [...m.headers!],
    m.info,
    m.seq,
    m.redelivered,
    m.timestamp,
    m.timestampNanos,
  ];
  assert.deepEqual(view(ours), view(theirs));
});

Deno.test("running and waiting messages are held past ack_wait, and acked only at the end", async () => {
  await using t = await withStreams();
  await t.send("1", "2");
  const sent = t.collect("$JS.ACK.>");
  const slow = gate();
  await using runner = await t.start(tap(() => slow.opened), ackWait(600));
  await until(() => sent.length >= 16);
  assert.deepEqual(new Set(sent.map((m) => m.string())), new Set(["+WPI"]));
  slow.open();
  await t.settled();
  assert.equal(runner.stats.received, 2);
  assert.equal((await t.jsm.consumers.info("IN", "c")).delivered.consumer_seq, 2);
});

Deno.test("a busy worker leaves the rest to a second one", async () => {
  await using t = await withStreams();
  await t.send(..."0123456789");
  const slow = gate();
  await using busy = await t.start(tap(() => slow.opened));
  await until(() => busy.stats.received === 2);
  await using other = await t.start(new Pipeline());
  await until(() => other.stats.ok === 8);
  slow.open();
  assert.equal(busy.stats.received, 2);
});

Deno.test("a hung step is given up after maxWorkMs", async () => {
  await using t = await withStreams();
  await t.send("hang");
  await using _ = await t.start(tap(never), { maxWorkMs: 40, attempts: 2 });
  await t.settled();
  assert.match((await t.stored("DEAD"))[0].header.get("Msgpipe-Error"), /longer than maxWorkMs/);
});

Deno.test("pause holds work back, and a forced stop naks it at once", async () => {
  await using t = await withStreams();
  using timers = trackTimers();
  const runner = await t.start(tap(never), ackWait(3_600_000));
  runner.pause();
  await t.send("1", "2", "3");
  assert.equal(runner.stats.received, 0);
  runner.resume();
  await until(() => runner.stats.received === 2);
  await runner.stop({ timeoutMs: 50 });
  assert.deepEqual([runner.stats.retried, timers.live.size], [2, 0]);
  await using next = await t.start(new Pipeline());
  await until(() => next.stats.ok === 3);
});

Deno.test("stopping in full flow leaves nothing unacked", async () => {
  await using t = await withStreams();
  for (let i = 0; i < 5000; i++) t.nc.publish("in.a");
  const runner = await t.start(tap(turn), { concurrency: 16 });
  await until(() => runner.stats.ok > 100);
  await runner.stop();
  await until(async () => (await t.jsm.consumers.info("IN", "c")).num_ack_pending === 0, 5000);
  assert.equal(runner.stats.ok, runner.stats.received);
});

Deno.test("the original stays until its dead letter is stored", async () => {
  await using t = await withStreams();
  await using runner = await t.start(guard(() => false));
  await t.jsm.streams.delete("DEAD");
  await t.send("x");
  await until(() => runner.stats.failed);
  assert.match(t.errors[1].message, /dead letter was not stored/);
  assert.equal((await t.jsm.consumers.info("IN", "c")).num_ack_pending, 1);
  await t.addStream("DEAD");
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), ["x"]);
});

Deno.test("with deadLetter false a failed message is discarded, and counted", async () => {
  await using t = await withStreams();
  await t.send("x");
  await using runner = await t.start(guard(() => false), { deadLetter: false });
  await t.settled();
  assert.deepEqual([runner.stats.dead, await t.texts("DEAD")], [1, []]);
});

Deno.test("a header that the client cannot decode fails its message, not the runner", async () => {
  await using t = await withStreams();
  const odd = Object.assign(headersOf({}), {
    encode: () => bytes("NATS/1.0\r\nbad name: 1\r\n\r\n"),
  });
  await t.nc.request("in.a", "odd", { timeout: 5000, headers: odd });
  await t.send("fine");
  await using _ = await t.start(persist(t.nc, "out.a"), { attempts: 1 });
  await t.settled();
  assert.deepEqual([await t.texts("OUT"), await t.texts("DEAD")], [["fine"], ["odd"]]);
});

Deno.test("a set-up that could lose messages is refused, with the fix", async () => {
  await using t = await withStreams();
  await t.addStream("INTEREST", { retention: "interest" });
  await t.jsm.consumers.add("INTEREST", {
    durable_name: "b",
    ack_policy: "explicit",
    filter_subject: "interest.b",
  });
  await t.addStream("LATEST", { max_msgs_per_subject: 1 });
  const config = (more: object) => ({ consumer: { durable_name: "c", ...more } });
  const cases: [object, RegExp][] = [
    [{ stream: "NONE" }, /no stream "NONE"; create it/],
    [{ consumer: "none" }, /does not exist; create it/],
    [{ consumer: {} }, /durable_name/],
    [{ deadLetter: undefined }, /or false to discard/],
    [{ deadLetter: "nowhere" }, /no stream stores .*; create one/],
    [{ deadLetter: "in.dead" }, /own dead letters.*filter_subject/],
    [{ deadLetter: "interest.a" }, /use limits retention/],
    [{ deadLetter: "latest.a" }, /max_msgs_per_subject 1; set that to -1/],
    [{ consumer: { name: "ephemeral" } }, /durable_name/],
    [config({ headers_only: true }), /no payload/],
    [config({ ack_policy: "all" }), /create it with "explicit"/],
    [config({ deliver_subject: "x" }), /push consumer/],
    [config({ max_deliver: 5 }), /set it to -1, or to 9 or more/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(t.start(new Pipeline(), options), { message });
  }
  assert.deepEqual(await t.jsm.consumers.list("IN").next(), []);
  await (await t.start(new Pipeline(), {
    deadLetter: "interest.b",
    consumer: { durable_name: "d" },
  })).stop();
  await (await t.start(new Pipeline(), {
    deadLetter: "in.dead",
    ...config({ filter_subject: "in.a", max_deliver: 9 }),
  })).stop();
});

Deno.test("a consumer's limits on a pull are kept to", async () => {
  await using t = await withStreams();
  await t.send(..."0123456789");
  await using runner = await t.start(new Pipeline(), {
    concurrency: 8,
    consumer: { durable_name: "c", max_batch: 2, max_expires: 1e8 },
  });
  await t.settled();
  assert.equal(runner.stats.ok, 10);
});

Deno.test("a server restart is survived", async () => {
  await using t = await withStreams();
  await using runner = await t.start(persist(t.nc, "out.a"));
  await t.server.halt();
  await until(() => runner.stats.state === "reconnecting");
  await t.server.start();
  await until(() => runner.stats.state === "running");
  await t.send("after");
  await t.settled();
  assert.deepEqual(await t.texts("OUT"), ["after"]);
});

for (const ending of ["consumer", "stream", "connection"]) {
  Deno.test(`when the ${ending} goes, done rejects with the cause and no timer is left`, async () => {
    await using t = await withStreams();
    using timers = trackTimers();
    await t.send("x");
    t.collect("mute");
    const runner = await t.start(persist(t.nc, "mute", { timeoutMs: 60_000 }));
    await until(() => runner.stats.inFlight);
    await (ending === "consumer"
      ? t.jsm.consumers.delete("IN", "c")
      : ending === "stream"
      ? t.jsm.streams.delete("IN")
      : t.nc.close());
    await assert.rejects(runner.done, /consumer deleted|connection was closed/);
    assert.deepEqual([runner.stats.state, timers.live.size], ["failed", 0]);
  });
}

for (const denied of ["$JS.API.CONSUMER.MSG.NEXT.>", "$JS.ACK.>", "dead.>"]) {
  Deno.test(`when publishing to ${denied} is denied, done rejects with the cause`, async () => {
    await using t = await withStreams({
      config:
        `authorization { users: [{ user: u, password: p, permissions: { publish: { deny: "${denied}" } } }] }`,
    }, { user: "u", pass: "p" });
    await t.send("x");
    await assert.rejects((await t.start(guard(() => false))).done, /Permissions Violation/);
  });
}
