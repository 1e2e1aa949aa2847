// The runners, and what is built on them: dead letters and contracts.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { z } from "zod";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { deadLetters, follow, infoOf, redrive } from "@msgpipe/msgpipe/jetstream";
import { endpoint, run, type Runner, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import type { Streams } from "../jetstream/streams.ts";
import { until } from "../support/basics.ts";
import { soak } from "./soak.ts";
import { AT_ONCE, feeding, times, type Work } from "./work.ts";

const pass = s.tap(() => {});

/** A runner, and the work that keeps it busy. */
type Started = [Runner, Work];

const RUNNERS: Record<string, (t: Streams) => Started | Promise<Started>> = {
  serve: (
    t,
  ) => [
    serve(t.nc, pass, { subject: "work" }),
    times(() => t.nc.request("work", "x", { timeout: 60_000 })),
  ],
  endpoint(t) {
    const runner = endpoint(t.nc, pass);
    const subscription = t.nc.subscribe("work", { callback: runner.handler });
    runner.done.finally(() => subscription.unsubscribe());
    return [runner, times(() => t.nc.request("work", "x", { timeout: 60_000 }))];
  },
  run(t) {
    const runner = run(t.nc.subscribe("work"), pass);
    return [runner, async (count) => {
      const goal = runner.stats.ok + count;
      await times(() => t.nc.publish("work"))(count);
      await until(() => runner.stats.ok === goal);
    }];
  },
  async consume(t) {
    const runner = await t.start(pass, { concurrency: AT_ONCE });
    return [runner, feeding(t, runner)];
  },
  async "consume with ordered"(t) {
    const ordered = { store: await new Kvm(t.nc).create("leases") };
    const runner = await t.start(pass, {
      ordered,
      key: (msg) => msg.subject,
      concurrency: AT_ONCE,
    });
    return [runner, feeding(t, runner)];
  },
  async "consume with park"(t) {
    await t.addStream("PARKED");
    let isDown = false;
    const runner = await t.start(s.tap(() => assert.ok(!isDown)), {
      consumer: { durable_name: "c", max_ack_pending: 100 },
      ordered: { store: await new Kvm(t.nc).create("leases"), park: "parked" },
      key: (msg) => msg.subject,
      concurrency: AT_ONCE,
      attempts: Infinity,
      backoff: 300,
      onError: (error, msg) => msg ?? t.errors.push(error as Error),
    });
    const feed = feeding(t, runner);
    return [runner, async (count) => {
      isDown = true;
      const finished = feed(count);
      // The last few are in nobody's way.
      await until(() => runner.stats.parkedMessages! > count - 50);
      isDown = false;
      await finished;
      await until(() => runner.stats.parkedKeys === 0);
    }];
  },
  async follow(t) {
    const runner = await follow(t.nc, pass, { stream: "IN", from: "new" });
    return [runner, feeding(t, runner)];
  },
};

for (const [name, start] of Object.entries(RUNNERS)) {
  soak({
    async [name](t, running) {
      const [runner, work] = await start(t);
      running.use(runner);
      return work;
    },
    [`${name}, restarted every 1,000 messages`]: (t) => async (count) => {
      const [runner, work] = await start(t);
      await using _ = runner;
      await work(count);
    },
  });
}

const math = contract({
  double: { input: z.number(), output: z.number() },
  count: { input: z.number(), yields: z.number() },
});

function mathClient(t: Streams, running: AsyncDisposableStack) {
  const handlers = implement(math, {
    double: s.map((n) => n * 2),
    count: s.map(async function* (n) {
      yield* [n, n + 1];
    }),
  });
  running.use(serve(t.nc, handlers, { subject: math.subjects, concurrency: AT_ONCE }));
  return client(t.nc, math, { timeoutMs: 60_000 });
}

soak({
  async "consume, where each first delivery fails"(t, running) {
    const step = s.tap((_, msg) => assert.ok(infoOf(msg)!.redelivered));
    const work = feeding(
      t,
      running.use(await t.start(step, { concurrency: AT_ONCE, onError() {} })),
    );
    // The worker remembers up to 10,000 failed messages. That is full at the first measure.
    await work(9000);
    return work;
  },
  async "dead letters, listed and redriven"(t, running) {
    const step = s.guard((_, msg) => !!msg.headers?.has("Msgpipe-Redrive"));
    const runner = running.use(await t.start(step, { concurrency: AT_ONCE, onError() {} }));
    const fail = feeding(t, runner);
    return async (count) => {
      const goal = runner.stats.ok + count;
      await fail(count);
      assert.equal((await Array.fromAsync(deadLetters(t.nc, { stream: "DEAD" }))).length, count);
      await redrive(t.nc, { stream: "DEAD" });
      await until(() => runner.stats.ok === goal);
    };
  },
  "a contract's call"(t, running) {
    const api = mathClient(t, running);
    return times((n) => api.call("double", n));
  },
  "a contract's stream, read whole or left early"(t, running) {
    const api = mathClient(t, running);
    return times(async (n) => {
      for await (const _ of api.stream("count", n)) if (n % 2) break;
    });
  },
});
