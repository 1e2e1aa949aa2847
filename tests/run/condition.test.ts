import assert from "node:assert/strict";
import { Condition } from "../../src/internal/async/condition.ts";
import { fakeClock } from "./fake_clock.ts";

Deno.test("a condition wakes all who wait, none who come later, and leaves no timer", async () => {
  using clock = fakeClock();
  const condition = new Condition();
  const woken: string[] = [];
  condition.wait().then(() => woken.push("patient"));
  condition.wait(1000).then(() => woken.push("timed"));
  condition.notify();
  assert.equal(clock.countTimers(), 0);
  condition.wait(100).then(() => woken.push("late"));
  await clock.tickAsync(99);
  assert.deepEqual(woken, ["patient", "timed"]);
  await clock.tickAsync(1);
  assert.deepEqual(woken, ["patient", "timed", "late"]);
});

Deno.test("until asks again after each notify", async () => {
  using clock = fakeClock();
  const condition = new Condition();
  let count = 0;
  let seen = 0;
  condition.until(() => count >= 2).then(() => seen = count);
  while (count < 3) {
    count++;
    condition.notify();
    await clock.tickAsync(0);
  }
  assert.equal(seen, 2);
});
