// What is done to the stream or the consumer while a worker holds its messages.

import assert from "node:assert/strict";
import { Postponed } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, until } from "../../support/basics.ts";
import { IN_MEMORY, testSince } from "../../support/nats.ts";
import { numbered, reported } from "../doubts.ts";
import { withPartitions } from "../ordered/support.ts";
import { ackWait, withStreams } from "../streams.ts";

const failOnPoison = tap((_, msg) => assert.ok(!msg.string().endsWith("poison")));

Deno.test("with ordered and a full window, a deleted consumer fails the runner by name", async () => {
  await using t = await withPartitions(1);
  await t.send(["a-poison", ...numbered("a", 20)].join(" "));
  const options = { key: undefined, attempts: Infinity, backoff: 20, concurrency: 1, prefetch: 2 };
  // One message is all that fits, so no pull is open for the server to end.
  await using runner = await t.start(failOnPoison, { ...options, maxPendingBytes: 1 } as never);
  let failure: unknown;
  runner.done.catch((error) => failure = error);
  await until(() => runner.stats.failed > 3);
  await until(async () => (await t.jsm.consumers.info("IN", "c-0")).num_waiting === 0);
  await t.jsm.consumers.delete("IN", "c-0");
  await until(() => failure);
  assert.match(`${failure}`, /consumer deleted/);
});

for (const mode of ["a shared consumer", "ordered"]) {
  Deno.test(`when the stream is recreated, its new messages are not taken for held ones, with ${mode}`, async () => {
    await using t = await withPartitions(1);
    const durable_name = mode === "ordered" ? "c-0" : "c";
    const consumer = { durable_name, filter_subject: "in.0.>", ack_wait: 3600e9 };
    async function recreate(payloads: string) {
      await t.jsm.streams.delete("IN");
      await t.addStream("IN", IN_MEMORY);
      await t.jsm.consumers.add("IN", { ...consumer, ack_policy: "explicit" });
      await t.send(payloads);
    }
    await recreate("a-old b-old c-old");
    await using link = await startProxy(t.server.url);
    const runs: string[] = [];
    const { open, opened } = gate();
    const step = tap((_, msg) => (runs.push(msg.string()), msg.string().endsWith("old") && opened));
    const options = mode === "ordered" ? {} : { consumer: "c", ordered: undefined } as never;
    await using _ = await t.start(step, options, await t.open({ servers: link.url }));
    try {
      await until(() => runs.length === 3);
      // The worker does not hear of the delete.
      link.stall();
      link.cut();
      await recreate("a-new b-new c-new");
      link.resume();
      await until(async () =>
        reported(t, "MESSAGES_REMOVED").length > 0 ||
        (await t.jsm.consumers.info("IN", durable_name)).num_pending === 0
      );
    } finally {
      open();
    }
    await t.settled();
    assert.deepEqual(runs.slice(3).sort(), ["a-new", "b-new", "c-new"]);
  });
}

Deno.test("a poison message that is deleted from the stream frees its key", async () => {
  await using t = await withPartitions(1);
  // One is the stream's first message, and the other leaves a gap.
  await t.send("a-poison a1 b-poison b1");
  await using runner = await t.start(failOnPoison, { attempts: Infinity, backoff: 50 });
  await until(() => runner.stats.failed > 4);
  for (const sequence of [1, 3]) await t.jsm.streams.deleteMessage("IN", sequence);
  await until(() => runner.stats.ok === 2);
  await t.settled();
  assert.deepEqual([reported(t, "MESSAGES_REMOVED").length, await t.texts("DEAD")], [1, []]);
});

Deno.test("when waiting messages fill max_ack_pending, that is reported once, and the fix works", async () => {
  const postpone = tap((_, msg) =>
    msg.string()[0] === "a" && Promise.reject(new Postponed(60_000))
  );
  const cases = [
    { step: postpone, durable: "c", options: { ordered: undefined, key: undefined } },
    { step: failOnPoison, durable: "c-0", options: { attempts: Infinity, backoff: 200 } },
  ];
  // Side by side, since each takes five seconds.
  await Promise.all(cases.map(async ({ step, durable, options }) => {
    await using t = await withPartitions(1);
    await t.send(["a-poison", ...numbered("a", 24), "b0"].join(" "));
    const filter_subject = durable === "c" ? "in.>" : "in.{partition}.>";
    const consumer = { durable_name: "c", filter_subject, max_ack_pending: 20 };
    await using runner = await t.start(step, { ...options, consumer } as never);
    await until(() => reported(t, "CONSUMER_FULL").length > 0);
    assert.equal(runner.stats.ok, 0);
    await t.jsm.consumers.update("IN", durable, { max_ack_pending: 100 });
    await until(() => runner.stats.ok === 1);
    const [report, ...more] = reported(t, "CONSUMER_FULL");
    assert.match(report.message, /max_ack_pending of 20 is reached.*raise it/);
    assert.deepEqual(more, []);
  }));
});

Deno.test("a full worker is reported when all that waits on the server is a redelivery", async () => {
  await using t = await withStreams();
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit", ack_wait: 2e9 });
  await t.send("taken by a worker that died".padEnd(1000), "postponed".padEnd(1000));
  await (await t.js.consumers.get("IN", "c")).next();
  const postpone = tap(() => Promise.reject(new Postponed(60_000)));
  await using runner = await t.start(postpone, { consumer: "c", maxPendingBytes: 1500 });
  await until(() => reported(t, "CONSUMER_FULL").length > 0, 15_000);
  assert.match(reported(t, "CONSUMER_FULL")[0].message, /fill maxPendingBytes/);
  assert.equal(runner.stats.received, 1);
});

Deno.test("failing messages that come back ahead of all new ones are reported once", async () => {
  await using t = await withStreams();
  await t.send(...Array(8).fill("poison"));
  const failSlowly = tap(async (_, msg) => {
    await new Promise((resolve) => setTimeout(resolve, 100));
    assert.equal(msg.string(), "healthy");
  });
  await using runner = await t.start(failSlowly, { attempts: Infinity, backoff: 1 });
  await t.send("healthy");
  await until(() => reported(t, "CONSUMER_FULL").length > 0, 15_000);
  const { failed } = runner.stats;
  await until(() => runner.stats.failed > failed + 10);
  const [report, ...more] = reported(t, "CONSUMER_FULL");
  assert.match(report.message, /raise backoff/);
  assert.deepEqual([more, runner.stats.ok], [[], 0]);
});

Deno.test("with ordered, what a paused worker holds does not overtake a consumer that is recreated", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 a1 a2 a3 a4 a5");
  const runs: string[] = [];
  const { open, opened } = gate();
  const step = tap((_, msg) => (runs.push(msg.string()), msg.string() === "a1" && opened));
  await using runner = await t.start(step);
  await until(() => runner.stats.received === 6 && runs.length === 2);
  runner.pause();
  open();
  const info = () => t.jsm.consumers.info("IN", "c-0");
  await until(() => info().then((now) => now.num_ack_pending === 4 && now.num_waiting === 0));
  const { config } = await info();
  await t.jsm.consumers.delete("IN", "c-0");
  await t.jsm.consumers.add("IN", config);
  // By its second question about the consumer, the worker has had the answer to the first.
  const questions = t.collect("$JS.API.CONSUMER.INFO.IN.c-0");
  await until(() => questions.length >= 2 || runner.stats.pending === 0);
  runner.resume();
  await until(() => runs.lastIndexOf("a0") > 0);
  await t.settled();
  assert.equal(runs.join(" "), "a0 a1 a0 a1 a2 a3 a4 a5");
});

testSince(
  "2.14",
  "a message that fails after its consumer was reset comes back after its backoff",
  async () => {
    await using t = await withStreams();
    await t.send("1", "2", "3", "fails once");
    const { open, opened } = gate();
    let runs = 0;
    const step = tap(async (_, msg) => {
      if (msg.string() !== "fails once" || ++runs > 1) return;
      await opened;
      throw new Error("down");
    });
    await using runner = await t.start(step, { concurrency: 2, ...ackWait(3_600_000) });
    const info = () => t.jsm.consumers.info("IN", "c");
    await until(async () => runs === 1 && (await info()).ack_floor.stream_seq === 3);
    // It counts its deliveries from 1 again, and ignores a nak of the fourth.
    await t.nc.request("$JS.API.CONSUMER.RESET.IN.c", "", { timeout: 5000 });
    await until(async () => (await info()).delivered.consumer_seq === 1).finally(open);
    await t.settled();
    assert.deepEqual([runs, runner.stats.ok], [2, 4]);
  },
);
