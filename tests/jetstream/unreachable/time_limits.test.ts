// A `timeout`, a policy or `maxWorkMs` throws an error of its own, whatever the step waited for.

import assert from "node:assert/strict";
import type { NatsConnection } from "@nats-io/nats-core";
import * as cockatiel from "cockatiel";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist, schedule } from "@msgpipe/msgpipe/jetstream";
import { batch, policy, recover, retry, tap, timeout } from "@msgpipe/msgpipe/steps";
import { message, never, until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { lasting, type Step } from "../doubts.ts";
import { withStreams } from "../streams.ts";
import { expectToWait, hang, LIMIT_MS, MODES, withFarLink } from "./time_limits.ts";

const breaker = () =>
  cockatiel.circuitBreaker(cockatiel.handleAll, {
    breaker: new cockatiel.ConsecutiveBreaker(1),
    halfOpenAfter: 2000,
  });
const deadline = () => cockatiel.timeout(LIMIT_MS, cockatiel.TimeoutStrategy.Aggressive);

const LIMITED: Record<string, (nc: NatsConnection) => Step> = {
  "a timeout": (nc) => timeout(persist(nc, "out.a"), LIMIT_MS),
  "a timeout that ends while retry waits": (nc) =>
    timeout(retry(persist(nc, "out.a", { timeoutMs: 200 }), { backoff: 60_000 }), LIMIT_MS),
  "a timeout around a longer one": (nc) => timeout(timeout(persist(nc, "out.a"), 60_000), LIMIT_MS),
  "a policy's timeout": (nc) => policy(deadline(), persist(nc, "out.a")),
  "a circuit breaker": (nc) => policy(breaker(), persist(nc, "out.a", { timeoutMs: LIMIT_MS })),
  "a circuit breaker around a timeout": (nc) =>
    policy(breaker(), timeout(persist(nc, "out.a"), LIMIT_MS)),
};

for (const [mode, optionsOf] of Object.entries(MODES)) {
  for (const [limit, stepOf] of Object.entries(LIMITED)) {
    Deno.test(`with ${mode}, an unreachable stream spends no attempt under ${limit}`, async () => {
      await using setup = await withFarLink();
      await expectToWait(setup, stepOf(setup.far), await optionsOf(setup.t.nc));
      assert.deepEqual(await setup.t.texts("OUT"), ["a"]);
    });
  }

  Deno.test(`with ${mode}, an unreachable stream spends no attempt under maxWorkMs`, async () => {
    await using setup = await withFarLink();
    const options = { ...await optionsOf(setup.t.nc), maxWorkMs: LIMIT_MS };
    await expectToWait(setup, persist(setup.far, "out.a"), options);
  });
}

testSince("2.12", "under a timeout, schedule waits for a stream that is unreachable", async () => {
  await using setup = await withFarLink();
  await setup.t.addStream("LATER", { allow_msg_schedules: true });
  const later = schedule(setup.far, "later.due", { waitOn: "later.wait", delayMs: 60_000 });
  await expectToWait(setup, timeout(later, LIMIT_MS), MODES.isDown());
});

Deno.test("a publish ack that takes most of a timeout costs the next step no attempt", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  let runs = 0;
  const stall = tap(() => {
    if (++runs > 1) return;
    link.stall();
    lasting(1200).then(link.resume);
  });
  const rest = tap(() => runs === 1 ? never() : undefined);
  const pipeline = new Pipeline(stall, persist(far, "out.a"), rest);
  await using runner = await t.start(timeout(pipeline, 2000), MODES.isDown());
  await t.send("a");
  await t.settled();
  assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [1, []]);
});

Deno.test("a publish ack that comes late shows that the stream exists, by whatever way it is reached", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  t.nc.subscribe("alias", {
    callback: (_, { data, reply }) => t.nc.publish("out.a", data, { reply }),
  });
  let runs = 0;
  const rest = tap((_, msg) => ++runs === 1 ? hang(msg) : undefined);
  const step = timeout(new Pipeline(persist(far, "alias"), rest), 2000);
  await using runner = await t.start(step, await MODES.ordered(t.nc));
  link.stall();
  await t.send("a");
  await lasting(1400);
  link.resume();
  await t.settled();
  assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [1, []]);
});

const AT_FAULT: Record<string, (nc: NatsConnection) => Step> = {
  "hangs after its persist": (nc) => timeout(new Pipeline(persist(nc, "out.a"), hang), LIMIT_MS),
  "hangs under a policy": (nc) => policy(deadline(), new Pipeline(persist(nc, "out.a"), hang)),
  "hangs after a recovery from NATS": (nc) => {
    const save = persist(nc, "out.a");
    const either = recover(persist(nc, "nowhere"), (_, msg) => save(msg));
    return timeout(new Pipeline(either, hang), LIMIT_MS);
  },
  "is always amid one more quick persist": (nc) => {
    const save = persist(nc, "out.a");
    const endless = tap(async (_, msg) => {
      for (;;) await save(msg);
    });
    return timeout(endless, LIMIT_MS);
  },
};

for (const [mode, optionsOf] of Object.entries(MODES)) {
  for (const [fault, stepOf] of Object.entries(AT_FAULT)) {
    Deno.test(`with ${mode}, a message that ${fault} becomes a dead letter`, async () => {
      await using t = await withStreams();
      await using _runner = await t.start(stepOf(t.nc), await optionsOf(t.nc));
      await t.send("a");
      await t.settled();
      assert.deepEqual(await t.texts("DEAD"), ["a"]);
    });
  }
}

Deno.test("a circuit breaker that the user's own failures have opened spends attempts", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const check = tap((_, msg) => assert.equal(msg.string(), "good"));
  const save = persist(far, "out.a", { timeoutMs: LIMIT_MS });
  const rules = breaker();
  const step = policy(rules, new Pipeline(check, save));
  await using runner = await t.start(step, MODES.isDown());
  link.stall();
  await t.send("good");
  await until(() => runner.stats.failed >= 2);
  link.resume();
  await t.settled();
  await t.send("bad");
  await t.settled();
  rules.isolate();
  await t.send("refused");
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), ["bad", "refused"]);
});

Deno.test("bad messages as a breaker's probes do not hide that NATS has opened it", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const check = tap((_, msg) =>
    msg.string() === "hangs" ? hang(msg) : assert(msg.string() !== "bad")
  );
  const inner = new Pipeline(persist(t.nc, "out.a"), check, persist(far, "out.b"));
  // Stands in for a breaker, so that the test chooses which message is the probe.
  let isOpen = false;
  const rules = {
    execute: <T>(run: () => T) =>
      isOpen ? Promise.reject(new Error("open")) : Promise.resolve(run()),
  };
  const guarded = policy(rules, timeout(inner, LIMIT_MS));
  link.stall();
  for (const text of ["good", "bad"]) await assert.rejects(guarded(message(text)));
  await Promise.all(Array.from({ length: 20 }, () => assert.rejects(guarded(message("hangs")))));
  isOpen = true;
  await using runner = await t.start(guarded, MODES.isDown());
  await t.send("refused");
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  link.resume();
  isOpen = false;
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), []);
});

Deno.test("under a timeout, a subject that has a listener and no stream makes a dead letter", async () => {
  await using t = await withStreams();
  t.nc.subscribe("nowhere", { callback() {} });
  const step = timeout(persist(t.nc, "nowhere"), LIMIT_MS);
  await using runner = await t.start(step, await MODES.ordered(t.nc));
  await t.send("a");
  await until(() => runner.stats.failed >= 2 || runner.stats.dead > 0);
  assert.deepEqual(await t.texts("DEAD"), ["a"]);
});

Deno.test("a message that hangs after its persist takes no neighbour of its batch with it", async () => {
  await using t = await withStreams();
  const check = tap((_, msg) => msg.string() === "bad" ? hang(msg) : undefined);
  const one = timeout(new Pipeline(persist(t.nc, "out.a"), check), LIMIT_MS);
  const step = batch((all) => Promise.all(all.map((msg) => one(msg))), { size: 3, ms: 10_000 });
  await using _runner = await t.start(step, { ...MODES.isDown(), concurrency: 3 });
  await t.send("good", "bad", "good");
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), ["bad"]);
});

Deno.test("a stop does not wait to learn whether NATS has used up a timeout", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const save = persist(far, "out.a", { timeoutMs: 60_000 });
  const cancel = new AbortController();
  const rules = {
    execute: <T>(run: (context: { signal: AbortSignal }) => T) => Promise.resolve(run(cancel)),
  };
  const late = tap(async (_, msg) => {
    await lasting(6000);
    const saved = save(msg);
    cancel.abort(new Error("too late"));
    await saved;
  });
  const runner = await t.start(policy(rules, late), MODES.isDown());
  link.stall();
  await t.send("a");
  await until(() => cancel.signal.aborted);
  await runner.stop({ timeoutMs: 100 });
  assert.equal(runner.stats.inFlight, 0);
  link.resume();
  assert.deepEqual(await t.texts("DEAD"), []);
});

Deno.test("a stop does not wait to learn whether NATS has used up maxWorkMs", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  let givenUp = false;
  const late = tap((_, msg) => {
    msg.signal.addEventListener("abort", () => givenUp = true);
    return lasting(7800);
  });
  const pipeline = new Pipeline(late, persist(far, "out.a", { timeoutMs: 60_000 }));
  const runner = await t.start(pipeline, { ...MODES.isDown(), maxWorkMs: 8000 });
  link.stall();
  await t.send("a");
  await until(() => givenUp);
  await runner.stop({ timeoutMs: 100 });
  assert.equal(runner.stats.inFlight, 0);
  link.resume();
  assert.deepEqual(await t.texts("DEAD"), []);
});
