import assert from "node:assert/strict";
import { headers, nanos, type NatsConnection } from "@nats-io/nats-core";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { upTo, withStream } from "./with_stream.ts";

const CREATE = "$JS.API.CONSUMER.CREATE.>";

Deno.test("it keeps within the server's max_request_batch, with one consumer", async () => {
  const jetstream = "max_memory_store: 0, limits { max_request_batch: 7, max_ack_pending: 3 }";
  await using t = await withStream({}, { jetstream });
  await t.send(100);
  const creates = t.collect(CREATE);
  await using f = await t.start();
  await f.caughtUp;
  assert.deepEqual([f.seen, f.errors, creates.length], [upTo(100), [], 1]);
});

testSince("2.10.0", "it keeps within the stream's consumer_limits, and outlives them", async () => {
  const consumer_limits = { inactive_threshold: nanos(200), max_ack_pending: 5 };
  await using t = await withStream({ consumer_limits });
  await t.send(120);
  const { open, opened } = gate();
  await using f = await t.start({}, t.nc, () => opened);
  await until(async () => await t.consumerCount() === 0);
  open();
  await f.caughtUp;
  assert.deepEqual([f.seen, f.errors], [upTo(120), []]);
});

Deno.test("a work queue, and a stream that allows no more consumers, are refused by cause", async () => {
  await using t = await withStream({ max_consumers: 1 });
  await t.addStream("JOBS", { retention: "workqueue" });
  const code = "CONSUMER_UNUSABLE";
  await assert.rejects(t.start({ stream: "JOBS" }), { code, message: /"JOBS" is a work queue/ });
  await using _ = await t.start();
  await assert.rejects(t.start(), { code, message: /maximum consumers limit reached/ });
});

Deno.test("it reads a stream with interest retention, in a domain", async () => {
  await using t = await withStream({ retention: "interest" }, { jetstream: "domain: hub" });
  await t.jsm.consumers.add("IN", { durable_name: "worker", ack_policy: "explicit" });
  await t.send(3);
  await using f = await t.start({ jetstream: { domain: "hub" } });
  await f.caughtUp;
  assert.deepEqual([f.seen, (await t.stored("IN")).length], [upTo(3), 3]);
});

Deno.test("after lost connections it holds one consumer, and needs no room for a second", async () => {
  for (const max_consumers of [-1, 1]) {
    await using t = await withStream({ max_consumers });
    await t.send(1);
    await using proxy = await startProxy(t.server.url);
    const nc = await t.open({ servers: proxy.url, ignoreClusterUpdates: true });
    await using f = await t.start({ from: "last" }, nc);
    for (const count of [2, 3, 4]) {
      proxy.cut();
      await t.send(1);
      await until(() => f.seen.length === count);
    }
    assert.deepEqual([f.seen, f.errors, await t.consumerCount()], [upTo(4), [], 1]);
  }
});

/** Answers each pull as a server does that refuses it. */
async function refusePulls(nc: NatsConnection) {
  const subscription = nc.subscribe("$JS.API.CONSUMER.MSG.NEXT.>", {
    callback: (_, msg) => void msg.respond("", { headers: headers(409, "Exceeded a limit") }),
  });
  await nc.flush();
  return subscription;
}

Deno.test("consumers that break at once are made ever more slowly, and that is said once", async () => {
  await using t = await withStream();
  const creates = t.collect(CREATE);
  await refusePulls(t.nc);
  const startedAt = performance.now();
  await using f = await t.start();
  await until(() => creates.length >= 5);
  // The least that four waits add up to, which a busy machine can only lengthen.
  assert.ok(performance.now() - startedAt > 700);
  assert.deepEqual(f.errors.map(String), ["Error: follow: a pull got 409 exceeded a limit"]);
});

Deno.test("a connection that returns ends the wait between two consumers", async () => {
  await using t = await withStream();
  const refusing = await refusePulls(t.nc);
  await using f = await t.start();
  // The jitter of the first wait makes it longer than the test.
  const { random } = Math;
  Math.random = () => 1e4;
  await until(() => f.stats.state === "reconnecting").finally(() => Math.random = random);
  refusing.unsubscribe();
  await t.send(1);
  await t.nc.reconnect();
  await until(() => f.seen.length === 1);
  assert.equal(f.stats.state, "running");
});

for (const from of ["start", "lastPerSubject"] as const) {
  Deno.test(`from ${from}, large messages all come, and few are read ahead`, async () => {
    const config = "max_payload: 10MB, max_pending: 20MB";
    await using t = await withStream({ storage: "memory" }, { config });
    const sizes = [...Array(7).fill(4e6), 9e6, 1, 1];
    for (const [n, size] of sizes.entries()) await t.js.publish(`in.${n}`, new Uint8Array(size));
    const nc = await t.open({ reconnect: false });
    const { open, opened } = gate();
    await using f = await t.start({ from }, nc, () => opened);
    await until(() => f.stats.inFlight === 1);
    await until(async () => {
      const [consumer] = await t.jsm.consumers.list("IN").next();
      assert.ok(!consumer || consumer.delivered.consumer_seq <= 3);
      return !consumer?.num_waiting;
    });
    open();
    await f.caughtUp;
    assert.deepEqual([f.seen, f.errors], [upTo(sizes.length), []]);
  });
}
