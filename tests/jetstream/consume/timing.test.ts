// Events in an exact order, which a real server cannot be made to keep. These use the simulator's model.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import type { JsMsg } from "@nats-io/jetstream";
import { Postponed } from "@msgpipe/msgpipe";
import { consume, type ConsumeOptions, type Runner } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { Actor, Clock } from "../../simulation/clock.ts";
import { Link } from "../../simulation/model/link.ts";
import { Server } from "../../simulation/model/server.ts";
import { status } from "../../simulation/model/wire.ts";
import { never } from "../../support/basics.ts";

const sleep = (ms: number) => new Promise((wake) => setTimeout(wake, ms));
const fail = () => Promise.reject(new Error("down"));

/** Stream IN with consumer `c`, whose `ack_wait` is a second. A payload is `a0`, of key `a`. */
function onModel() {
  const clock = new Clock(1);
  const server = new Server(clock);
  const { jetstream } = server;
  const source = jetstream.addStream({ name: "IN", subjects: ["in.>"] });
  const deadLetters = jetstream.addStream({ name: "DEAD", subjects: ["dead.>"] }).messages;
  const bucket = jetstream.addStream({ name: "KV_leases", subjects: ["$KV.leases.>"] });
  const config = { durable_name: "c", ack_policy: "explicit", ack_wait: 1e9 } as const;
  const consumer = jetstream.putConsumer("IN", config);
  const runs: string[] = [];

  async function pass(ms: number) {
    let isOver = false;
    clock.after(ms, () => isOver = true);
    await clock.runUntil(() => isOver);
    assert.deepEqual(clock.uncaught, []);
  }

  /** Starts a process. `work` is told which run of all this is, counted from 1. */
  async function start(
    work: (run: number, msg: JsMsg) => unknown,
    { ordered, ...options }: Partial<Omit<ConsumeOptions, "ordered">> & { ordered?: true } = {},
  ) {
    const [actor, link] = [new Actor(), new Link(clock, server)];
    const step = tap((_, msg) => work(runs.push(msg.string()), msg.source as JsMsg));
    let runner!: Runner;
    clock.after(0, async () => {
      const nc = await link.connect(actor);
      runner = await consume(nc, step, {
        stream: "IN",
        consumer: "c",
        deadLetter: "dead.in",
        backoff: 10,
        ordered: ordered && { store: await new Kvm(nc).open("leases") },
        onError() {},
        ...options,
      });
    }, actor);
    await pass(100);
    return { runner, actor, link };
  }

  return {
    server,
    consumer,
    deadLetters,
    clock,
    runs,
    pass,
    start,
    send(payloads: string) {
      for (const data of payloads.split(" ")) source.store({ subject: `in.${data[0]}`, data });
    },
    loseBucket: () => jetstream.deleteStream(bucket.config.name),
    [Symbol.dispose]: () => clock[Symbol.dispose](),
  };
}

Deno.test("a redelivery that its step naks is not taken for finished when it returns", async () => {
  using t = onModel();
  await t.start((run, msg) => run < 3 && msg.nak());
  t.send("a0");
  await t.pass(1000);
  assert.deepEqual([t.runs.length, t.consumer.unacked.size], [3, 0]);
});

Deno.test("when a step naks its message and runs on, its end does not let go of the redelivery", async () => {
  using t = onModel();
  const work = (run: number, msg: JsMsg) => run === 1 ? (msg.nak(), sleep(100)) : sleep(5000);
  await t.start(work, { concurrency: 3 });
  t.send("a0");
  await t.pass(6000);
  assert.deepEqual([t.runs.length, t.consumer.unacked.size], [2, 0]);
});

Deno.test("a delivery of a message that is running here spends no attempt", async () => {
  using t = onModel();
  await t.start(() => sleep(100).then(fail), { attempts: 3 });
  t.send("a0");
  await t.pass(50);
  t.consumer.nak(1);
  await t.pass(1000);
  assert.deepEqual([t.runs.length, t.deadLetters.size], [3, 1]);
});

Deno.test("when the backoff function throws, the next attempt waits for ack_wait", async () => {
  using t = onModel();
  await t.start(fail, { backoff: () => assert.fail("a mistake") });
  t.send("a0");
  await t.pass(1500);
  assert.equal(t.runs.length, 2);
});

Deno.test("messages that wait for their time leave room for others to be pulled", async () => {
  using t = onModel();
  await t.start(() => Promise.reject(new Postponed(60_000)), { prefetch: 0 });
  t.send("a0 b0 c0");
  await t.pass(1000);
  assert.deepEqual(t.runs, ["a0", "b0", "c0"]);
});

Deno.test("the bytes of finished messages are free for the next ones", async () => {
  using t = onModel();
  const { runner } = await t.start((run) => run > 50 && never(), {
    concurrency: 4,
    maxPendingBytes: 1000,
  });
  t.send(Array(60).fill("a0").join(" "));
  await t.pass(1000);
  assert.deepEqual([runner.stats.ok, runner.stats.inFlight], [50, 4]);
});

Deno.test("a consumer that is denied for a moment, as in an election, is not taken for deleted", async () => {
  using t = onModel();
  const { runner } = await t.start(() => {});
  t.consumer.forgetRequests();
  t.server.jetstream.consumers.delete("IN.c");
  await t.pass(2000);
  t.server.jetstream.consumers.set("IN.c", t.consumer);
  t.send("a0");
  await t.pass(2000);
  assert.deepEqual([runner.stats.state, t.runs], ["running", ["a0"]]);
});

Deno.test("a late end of an earlier pull opens no second one", async () => {
  using t = onModel();
  const replies: string[] = [];
  const pull = t.consumer.pull.bind(t.consumer);
  t.consumer.pull = (reply, body) => (replies.push(reply), pull(reply, body));
  await t.start(() => {});
  await t.pass(500);
  t.server.send(status(replies[0], "408 Request Timeout"));
  await t.pass(10);
  assert.deepEqual([replies.length, t.consumer.info().num_waiting], [2, 1]);
});

Deno.test("work that is given up with the lease is no failure of its message", async () => {
  using t = onModel();
  const { runner } = await t.start(never, { ordered: true, attempts: 1 });
  t.send("a0");
  t.loseBucket();
  await t.pass(9000);
  assert.deepEqual([runner.stats.failed, runner.stats.dead, t.deadLetters.size], [1, 0, 0]);
});

Deno.test("a process that has lost all its partitions is in no outage", async () => {
  using t = onModel();
  const { runner } = await t.start(fail, { ordered: true, outage: { after: 1 }, attempts: 99 });
  t.send("a0");
  await t.pass(100);
  assert.equal(runner.stats.outage, true);
  t.loseBucket();
  await t.pass(10_000);
  assert.deepEqual([runner.stats.partitions, runner.stats.outage], [[], false]);
});

Deno.test("an owner that was frozen past its lease does not start the retry that was due", async () => {
  using t = onModel();
  const { actor } = await t.start(fail, { ordered: true, backoff: 50 });
  t.send("a0 a1");
  await t.pass(20);
  actor.frozenUntil = t.clock.now + 15_000;
  await t.start(() => {}, { ordered: true });
  await t.pass(16_000);
  assert.deepEqual(t.runs, ["a0", "a0", "a1"]);
});

Deno.test("a message that runs through a reconnect is not run again", async () => {
  using t = onModel();
  t.consumer.configure({ ...t.consumer.config, ack_wait: 30e9 });
  const { link } = await t.start(() => sleep(3000), { ordered: true });
  t.send("a0");
  await t.pass(10);
  link.cut();
  await t.pass(8000);
  assert.deepEqual([t.runs, t.consumer.unacked.size], [["a0"], 0]);
});
