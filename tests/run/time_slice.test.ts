import assert from "node:assert/strict";
import FakeTimers from "@sinonjs/fake-timers";
import { Pipeline } from "@msgpipe/msgpipe";
import { run, serve } from "@msgpipe/msgpipe/run";
import { batch, each, tap, timeout } from "@msgpipe/msgpipe/steps";
import { Deadlines } from "../../src/internal/async/deadlines.ts";
import { never, until } from "../support/basics.ts";
import { block } from "../support/blocking.ts";
import { setUp } from "../support/nats.ts";
import { trackTimers } from "../support/timers.ts";
import { fakeClock } from "./fake_clock.ts";

const numbered = (count: number) => Array.from({ length: count }, (_, value) => ({ value }));
const sleep = (ms: number) => new Promise((wake) => setTimeout(wake, ms));

/** A fake clock that a step can move on while no timer fires. */
function blockableClock() {
  const clock = fakeClock();
  let blockedMs = 0;
  const now = performance.now;
  performance.now = () => now() + blockedMs;
  return Object.assign(clock, { block: (ms: number) => void (blockedMs += ms) });
}

Deno.test("a stop ends an endless source of synchronous work, and leaves no timer", async () => {
  using timers = trackTimers();
  function* endless() {
    for (let value = 0;; value++) yield { value };
  }
  const runner = run(endless(), tap(() => block(10)));
  await until(() => runner.stats.ok > 0);
  await runner.stop();
  assert.deepEqual([runner.stats.failed, timers.live.size], [0, 0]);
});

Deno.test("a forced stop starts none of the steps that have paused", async () => {
  let runs = 0;
  const pipeline = new Pipeline(batch(() => {}, { size: 50 }), tap(() => (runs++, block(10))));
  const runner = run(numbered(50), pipeline, { concurrency: 50, onError() {} });
  await until(() => runs > 0);
  await runner.stop({ timeoutMs: 0 });
  await sleep(0);
  assert.ok(runner.stats.failed > 0);
  assert.equal(runs, runner.stats.ok);
});

Deno.test("serve refuses no request for the sake of a pause", async () => {
  await using t = await setUp();
  for (const maxPending of [0, 2]) {
    await using runner = serve(t.nc, tap(() => block(10)), { subject: "work", maxPending });
    await Promise.all(numbered(12).map(() => t.nc.request("work", "", { timeout: 20_000 })));
    assert.deepEqual([runner.stats.ok, runner.stats.shed], [12, 0]);
  }
});

Deno.test("in a page, a pause waits for no timer, which a hidden page would delay", async () => {
  using clock = blockableClock();
  Object.assign(globalThis, { document: { hidden: true } });
  try {
    const runner = run(numbered(20), tap(() => clock.block(10)));
    await runner.done;
    assert.equal(runner.stats.ok, 20);
  } finally {
    Reflect.deleteProperty(globalThis, "document");
  }
});

Deno.test("a pause ends in a test that fakes timers, but not the clock", async () => {
  const clock = FakeTimers.install({ toFake: ["setTimeout", "clearTimeout"] });
  try {
    const runner = run(numbered(10), tap(() => block(10)));
    await runner.done;
    assert.equal(runner.stats.ok, 10);
  } finally {
    clock.uninstall();
  }
});

Deno.test("timeout does not count the time for which other messages compute", async () => {
  using clock = blockableClock();
  const work = new Pipeline(tap(() => sleep(1)), tap(() => clock.block(10)));
  const atOnce = new Pipeline(batch(() => {}, { size: 64 }), tap(() => clock.block(10)));
  for (const step of [work, atOnce, each(() => [1, 2, 3], tap(() => clock.block(10)))]) {
    const runner = run(numbered(64), timeout(step as typeof work, 100), { concurrency: 64 });
    await clock.runAllAsync();
    assert.equal(runner.stats.ok, 64);
  }
});

Deno.test("timeout ends parts whose own computing takes too long", async () => {
  let runs = 0;
  const errors: unknown[] = [];
  const parts = each(() => numbered(1000), tap(() => (runs++, block(10))));
  await run(numbered(1), timeout(parts, 50), {
    onError: (error) => errors.push((error as Error).name),
  }).done;
  assert.deepEqual(errors, ["TimeoutError"]);
  assert.ok(runs < 1000);
});

Deno.test("timeout still ends a step that hangs while other messages compute", async () => {
  let hasTimedOut = false;
  function* untilTimedOut() {
    for (let value = 0; !hasTimedOut; value++) yield { value };
  }
  const step = timeout(tap((value) => value === 0 ? never() : block(60)), 50);
  const runner = run(untilTimedOut(), step, { concurrency: 2, onError: () => hasTimedOut = true });
  await runner.done;
  assert.equal(runner.stats.failed, 1);
});

Deno.test("a deadline for an answer moves on by the time of a block", () => {
  using clock = blockableClock();
  let expiredAt = 0;
  new Deadlines({ skipsBlockedTime: true }).add(5000, () => expiredAt = performance.now());
  clock.tick(500);
  clock.block(1000);
  clock.runAll();
  assert.equal(expiredAt, 6000);
});
