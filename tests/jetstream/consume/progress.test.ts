import assert from "node:assert/strict";
import { jetstream, jetstreamManager, type JsMsg } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { batch, guard, tap } from "@msgpipe/msgpipe/steps";
import { startCluster } from "../../../scripts/nats_server.ts";
import { startProxy } from "../../../scripts/proxy.ts";
import { bytes, gate, headersOf, message, turn, until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { ackWait, once, withStreams } from "../streams.ts";

const pass = new Pipeline();

Deno.test("a running consumer's new max_batch is followed", async () => {
  await using t = await withStreams();
  await using runner = await t.start(pass, { concurrency: 64 });
  await t.jsm.consumers.update("IN", "c", { max_batch: 10 });
  for (let i = 0; i < 300; i++) t.nc.publish("in.a");
  await until(() => runner.stats.ok === 300);
  assert.deepEqual(t.errors, []);
});

Deno.test("a job runs once though ack_wait is lowered under it", async () => {
  await using t = await withStreams();
  await t.send("long");
  const sent = t.collect("$JS.ACK.>");
  const slow = gate();
  let runs = 0;
  await using _ = await t.start(tap(() => (runs++, slow.opened)), { concurrency: 8 });
  await until(() => runs);
  await t.jsm.consumers.update("IN", "c", { ack_wait: 400e6 });
  await until(() => sent.length >= 12);
  slow.open();
  await t.settled();
  assert.equal(runs, 1);
});

Deno.test("waiting messages get in-progress acks, as running ones do", async () => {
  await using t = await withStreams();
  await t.send("running", "waiting");
  const sent = t.collect("$JS.ACK.IN.c.1.2.>");
  const slow = gate();
  await using _ = await t.start(tap(() => slow.opened), ackWait(600));
  await until(() => sent.length >= 2).finally(slow.open);
  assert.equal(sent[0].string(), "+WPI");
});

Deno.test("pulls that go unanswered are reported once, and the runner goes on after", async () => {
  await using t = await withStreams();
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url });
  // A cluster may take longer than this timeout to create it.
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await using runner = await t.start(pass, { jetstream: { timeout: 500 } }, nc);
  await nc.flush();
  let pulls = 0;
  proxy.filter = (text) => (pulls += +text.includes("MSG.NEXT"), !text.includes("$JS.API"));
  await until(() => t.errors.length);
  const before = pulls;
  await until(() => pulls > before);
  assert.equal(runner.stats.state, "reconnecting");
  proxy.filter = undefined;
  await t.send("after");
  await until(() => runner.stats.ok === 1 && runner.stats.state === "running");
  assert.match(
    t.errors.join("|"),
    /^[^|]*"c" of "IN" gives no messages: pulls get no answer[^|]*$/,
  );
});

Deno.test("large messages are held within maxPendingBytes, and cause no disconnect", async () => {
  await using t = await withStreams();
  for (let i = 0; i < 150; i++) await t.js.publish("in.a", new Uint8Array(1_000_000));
  const slow = gate();
  let most = 0;
  const work = tap(() => {
    most = Math.max(most, runner.stats.inFlight + runner.stats.pending);
    return slow.opened.then(turn);
  });
  await using runner = await t.start(work, { concurrency: 256 });
  await until(() => runner.stats.inFlight === 33);
  slow.open();
  await t.settled();
  assert.deepEqual([most, runner.stats.received, t.errors], [33, 150, []]);
});

Deno.test("a large message holds little more memory than its size, and keeps its headers", async () => {
  await using t = await withStreams();
  for (let i = 0; i < 10; i++) {
    const headers = headersOf({ Fill: `${i}` });
    await t.js.publish("in.a", new Uint8Array(600_000).fill(i), { headers });
  }
  const seen: unknown[] = [];
  await using _ = await t.start(tap((_, { data, headers }) => {
    const isWhole = data.length === 600_000 && data.every((byte) => byte === seen.length);
    seen.push([headers?.get("Fill"), isWhole, data.buffer.byteLength < 680_000]);
  }));
  await t.settled();
  assert.deepEqual(seen, Array.from({ length: 10 }, (_, i) => [`${i}`, true, true]));
});

Deno.test("a message larger than the bound on bytes, ours or the consumer's, is taken alone", async () => {
  await using t = await withStreams();
  await t.send("a", "x".repeat(5000), "b", "y".repeat(5000));
  await using ours = await t.start(tap(turn), { maxPendingBytes: 1000 });
  await using theirs = await t.start(pass, { consumer: { durable_name: "d", max_bytes: 1000 } });
  await Promise.all([t.settled(), t.settled("d")]);
  assert.deepEqual([ours.stats.ok, theirs.stats.ok], [4, 4]);
});

Deno.test("redeliveries that do not fit in maxPendingBytes come later, and nothing comes twice", async () => {
  await using t = await withStreams();
  const payloads = Array.from({ length: 60 }, (_, at) => `${at}`.padEnd(1000));
  await t.send(...payloads);
  const done: string[] = [];
  const pipeline = new Pipeline(tap(turn), once, tap((_, msg) => done.push(msg.string())));
  const options = { concurrency: 16, maxPendingBytes: 5000, ...ackWait(3_600_000) };
  await using runner = await t.start(pipeline, options);
  await t.settled();
  assert.deepEqual([runner.stats.received, done.sort()], [120, payloads.sort()]);
});

Deno.test("a link that drops as a late delivery arrives makes no dead letter of it", async () => {
  await using t = await withStreams();
  await t.send("healthy");
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit", ack_wait: 300e6 });
  const consumer = await t.js.consumers.get("IN", "c");
  for (let i = 0; i < 5; i++) (await consumer.next())!.nak();
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url });
  proxy.filter = (text) => {
    if (!text.includes("$JS.ACK.IN.c.6") || !text.includes("PING")) return true;
    proxy.filter = undefined;
    proxy.cut();
    return false;
  };
  await using runner = await t.start(pass, {}, nc);
  await t.settled();
  assert.deepEqual([proxy.filter, runner.stats.ok, await t.texts("DEAD")], [undefined, 1, []]);
});

Deno.test("an id that the stream calls a duplicate and has not stored fails at once, by name", async () => {
  await using t = await withStreams();
  const answer = `{"stream":"S","seq":0,"duplicate":true}`;
  t.nc.subscribe("cluster", { callback: (_, msg) => void msg.respond(answer) });
  await assert.rejects(persist(t.nc, "cluster")(message()), /duplicate, but has not stored it/);
});

Deno.test("a consumer with an inactive_threshold outlives a pause and a long job", async () => {
  await using t = await withStreams();
  const slow = gate();
  const config = { ack_policy: "explicit", inactive_threshold: 500e6 } as const;
  /** Waits until the server has had the time to delete a consumer that nobody uses, twice. */
  async function outwait() {
    for (const durable_name of ["unused1", "unused2"]) {
      await t.jsm.consumers.add("IN", { ...config, durable_name });
      await until(() => t.jsm.consumers.info("IN", durable_name).then(() => false, () => true));
    }
  }
  await using runner = await t.start(tap(() => slow.opened), {
    consumer: { ...config, durable_name: "c" },
  });
  runner.pause();
  await outwait();
  await t.send("1", "2", "3");
  await outwait().finally(runner.resume);
  await outwait().finally(slow.open);
  await t.settled();
  const { delivered } = await t.jsm.consumers.info("IN", "c");
  assert.deepEqual([runner.stats.ok, delivered.consumer_seq], [3, 3]);
});

Deno.test("a paused worker takes nothing new", async () => {
  await using t = await withStreams();
  const options = { consumer: { durable_name: "c", max_ack_pending: 1 } };
  await using paused = await t.start(pass, options);
  await until(async () => (await t.jsm.consumers.info("IN", "c")).num_waiting === 1);
  paused.pause();
  await using other = await t.start(pass, options);
  await t.send("1", "2", "3");
  await until(() => other.stats.ok === 3);
  assert.equal(paused.stats.received, 0);
});

Deno.test("no stop in full flow leaves a message to wait out ack_wait", async () => {
  await using t = await withStreams();
  const feeding = setInterval(() => Array.from({ length: 20 }, () => t.nc.publish("in.a")), 1);
  try {
    for (let stops = Number(Deno.env.get("RUNS") ?? 30); stops > 0; stops--) {
      const runner = await t.start(tap(turn), { ...ackWait(3_600_000), concurrency: 16 });
      await until(() => runner.stats.ok > 20);
      await runner.stop();
      assert.equal(runner.stats.ok, runner.stats.received);
    }
  } finally {
    clearInterval(feeding);
  }
  await until(async () => (await t.jsm.consumers.info("IN", "c")).num_ack_pending === 0, 10_000);
});

Deno.test("a stop writes the batch that was waiting to fill", async () => {
  await using t = await withStreams();
  await t.send("1", "2", "3");
  const sizes: number[] = [];
  const write = batch((msgs) => sizes.push(msgs.length), { size: 100, ms: 3_600_000 });
  const runner = await t.start(write, { concurrency: 100 });
  await until(() => runner.stats.inFlight === 3);
  await runner.stop();
  assert.deepEqual([sizes, runner.stats.ok], [[3], 3]);
});

Deno.test("a subscription to the dead letter subject that other code is denied does not end it", async () => {
  await using t = await withStreams({
    config:
      `authorization { users: [{ user: u, password: p, permissions: { subscribe: { deny: "dead.>" } } }] }`,
  }, { user: "u", pass: "p" });
  await using runner = await t.start(guard(() => false));
  await new Promise((denied) => t.nc.subscribe("dead.in", { callback: denied }));
  await t.send("x");
  await t.settled();
  assert.deepEqual([runner.stats.state, await t.texts("DEAD")], ["running", ["x"]]);
});

Deno.test("when acks are not imported, the cause is named and no good message becomes a dead letter", async () => {
  await using t = await withStreams({
    config: `accounts {
      A: { jetstream: enabled, users: [{ user: a, password: p }],
           exports: [{ service: "$JS.API.>", response_type: stream }] }
      B: { users: [{ user: b, password: p }],
           imports: [{ service: { account: A, subject: "$JS.API.>" }, to: "a.API.>" }] } }`,
  }, { user: "a", pass: "p" });
  await t.send("good");
  const options = { ...ackWait(100), attempts: 1, jetstream: { apiPrefix: "a.API" } };
  await using runner = await t.start(pass, options, await t.open({ user: "b" }));
  await until(async () => (await t.jsm.consumers.info("IN", "c")).delivered.consumer_seq > 7);
  assert.deepEqual([runner.stats.ok, runner.stats.failed], [2, 0]);
  assert.match(t.errors.join("|"), /^[^|]*import the service \$JS.ACK.>[^|]*$/);
});

Deno.test("a header's name that is not ASCII is rejected, and the dead letter keeps every header", async () => {
  await using t = await withStreams();
  const odd = Object.assign(headersOf({}), {
    encode: () => bytes("NATS/1.0\r\nTenant: acme\r\nGröße: 1\r\n\r\n"),
  });
  await t.nc.request("in.a", "odd", { timeout: 5000, headers: odd });
  await using _ = await t.start(tap((_, msg) => msg.headers));
  await t.settled();
  const [{ header }] = await t.stored("DEAD");
  assert.deepEqual(
    ["Tenant", "Gr%C3%B6%C3%9Fe", "Msgpipe-Deliveries", "Msgpipe-Step"].map((n) => header.get(n)),
    ["acme", "1", "1", "tap"],
  );
});

Deno.test("a step that naks its own message does not hold up the redelivery", async () => {
  await using t = await withStreams();
  await t.send("x");
  const again = gate();
  const step = tap((_, { source }) =>
    (source as JsMsg).redelivered ? again.open() : ((source as JsMsg).nak(), again.opened)
  );
  await using runner = await t.start(step, { concurrency: 2 });
  await t.settled();
  assert.equal(runner.stats.received, 2);
});

testSince("2.11", "a consumer that is paused on the server is reported", async () => {
  await using t = await withStreams();
  await t.send("held");
  const slow = gate();
  await using runner = await t.start(tap(() => slow.opened));
  await t.jsm.consumers.pause("IN", "c", new Date(Date.now() + 3_600_000));
  await until(() => t.errors.length).finally(slow.open);
  assert.match(t.errors[0].message, /paused on the server/);
  await t.jsm.consumers.resume("IN", "c");
  await until(() => runner.stats.state === "running");
});

testSince(
  "2.11",
  "in a cluster, the end of a pull that overtakes its messages is no failure",
  async () => {
    await using stack = new AsyncDisposableStack();
    const [{ url }] = (await startCluster()).map((server) => stack.use(server));
    const nc = stack.use(await connect({ servers: url }));
    const jsm = await jetstreamManager(nc, { checkAPI: false, timeout: 1000 });
    const config = { name: "IN", subjects: ["in"], num_replicas: 3 };
    await until(() => jsm.streams.add(config).catch(() => false));
    await Promise.all(Array.from({ length: 100 }, () => jetstream(nc).publish("in")));
    const options = { stream: "IN", consumer: { durable_name: "c" }, deadLetter: false } as const;
    const runner = stack.use(await consume(nc, pass, { ...options, prefetch: 0 }));
    let lookUps = 0;
    nc.subscribe("$JS.API.CONSUMER.INFO.>", { callback: () => void lookUps++ });
    await until(() => runner.stats.ok === 100);
    assert.ok(lookUps < 10, `${lookUps} look-ups`);
  },
);
