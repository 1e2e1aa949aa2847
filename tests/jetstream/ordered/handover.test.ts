import assert from "node:assert/strict";
import { Postponed } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { numbered, takeUnanswered } from "../doubts.ts";
import { runsOf, withPartitions } from "./support.ts";

type Partitions = Awaited<ReturnType<typeof withPartitions>>;

const addDurable = (t: Partitions) =>
  t.jsm.consumers.add("IN", {
    durable_name: "c-0",
    filter_subject: "in.0.>",
    ack_policy: "explicit",
    ack_wait: 3600e9,
  });

/** Ways to remove the message of sequence 2, which is the oldest of key `b`. */
const REMOVALS: Record<string, (t: Partitions) => Promise<unknown>> = {
  "a delete": (t) => t.jsm.streams.deleteMessage("IN", 2),
  "max_msgs_per_subject": (t) => t.send("b1 b2"),
  "a TTL": (t) => until(async () => (await t.jsm.streams.info("IN")).state.messages === 2),
};

for (const [how, remove] of Object.entries(REMOVALS)) {
  const hasTtl = how === "a TTL";
  const name = `a takeover keeps order while ${how} removes another key's message`;
  testSince(hasTtl ? "2.11" : "2.9", name, async () => {
    await using t = await withPartitions(1);
    const limits = hasTtl ? { allow_msg_ttl: true } : { max_msgs_per_subject: 2 };
    await t.jsm.streams.update("IN", limits);
    await addDurable(t);
    await t.send("a0");
    await t.js.publish("in.0.b", "b0", hasTtl ? { ttl: "3s" } : {});
    await t.send("a1");
    const [a0, b0] = await takeUnanswered(t, "c-0", 2);
    b0.nak();
    const runs: string[] = [];
    await using _ = await t.start(tap((_, msg) => void runs.push(msg.string())));
    // The new owner has b0 and a1. Without b0, the server counts two unacked as well: a0 and a1.
    await until(async () => (await t.jsm.consumers.info("IN", "c-0")).delivered.stream_seq === 3);
    await remove(t);
    const questions = t.collect("$JS.API.CONSUMER.INFO.IN.c-0");
    await until(() => questions.length >= 8 || runs.length > 0);
    a0.nak();
    await t.settled();
    assert.equal(runsOf("a", runs), "a0 a1");
  });
}

Deno.test("a clean stop with one hot key on a slow link runs nothing twice", async () => {
  await using t = await withPartitions(1);
  // A key's acks go one at a time, so these take more than a second to be confirmed.
  const payloads = numbered("a", 200);
  await t.send(payloads.join(" "));
  await using link = await startProxy(t.server.url, 5);
  const runs: string[] = [];
  const step = tap((_, msg) => void runs.push(msg.string()));
  const first = await t.start(step, { prefetch: 200 }, await t.open({ servers: link.url }));
  await until(() => runs.length >= 180);
  await first.stop();
  await using _ = await t.start(step);
  await t.settled();
  assert.deepEqual(runs, payloads);
});

Deno.test("a clean handover has no message suspected of being poison", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 b0 c0");
  for (let stops = 0; stops < 2; stops++) {
    await using runner = await t.start(tap(() => Promise.reject(new Postponed(20))), {
      attempts: 2,
    });
    await until(() => runner.stats.received >= 3);
  }
  // A suspected message would run alone.
  let running = 0;
  const meet = tap(() => (running++, until(() => running === 3)));
  await using runner = await t.start(meet, { attempts: 2 });
  await until(() => runner.stats.ok === 3, 20_000);
});

Deno.test("the record of an isolated run is cleared before the next message can crash the process", async () => {
  await using t = await withPartitions(1);
  await addDurable(t);
  await t.send("a0 a1");
  for (const msg of await takeUnanswered(t, "c-0", 1)) msg.nak();
  const recorded: unknown[] = [];
  const step = tap(async () => {
    const query = { last_by_subj: "$KV.leases.mp1-order.IN.c.history.0" };
    const page = (await t.jsm.streams.getMessage("KV_leases", query))!;
    const { messages } = page.json<{ messages: { seq: number; crashes: number }[] }>();
    recorded.push(messages.filter(({ crashes }) => crashes > 0).map(({ seq }) => seq));
  });
  await using _ = await t.start(step, { attempts: 1 });
  await t.settled();
  assert.deepEqual(recorded, [[1], []]);
});

Deno.test("a step of the wall clock ends no lease, and runs nothing twice", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 a1");
  const writes: string[] = [];
  const { open, opened } = gate();
  let runs = 0;
  const step = tap(async (_, msg) => {
    if (runs++ === 0) await opened;
    writes.push(msg.string());
  });
  await using _ = await t.start(step);
  await until(() => runs === 1);

  const { now } = Date;
  const renewals = t.collect("$KV.leases.mp1-order.IN.c");
  await t.nc.flush();
  // Into the last tenth of the lease.
  Date.now = () => now() + 54_000;
  try {
    await until(() => renewals.length > 0);
    await t.send("b0");
    await until(() => writes.includes("b0"));
  } finally {
    Date.now = now;
    open();
  }
  await t.settled();
  assert.deepEqual([runsOf("a", writes), t.errors], ["a0 a1", []]);
});
