import assert from "node:assert/strict";
import { rateLimit } from "@msgpipe/msgpipe/steps";
import { message, turn } from "../../support/basics.ts";

Deno.test("rateLimit lets the next message pass only when a whole span has gone by", async () => {
  const real = performance.now;
  let now = 0;
  performance.now = () => now;
  try {
    const limited = rateLimit({ limit: 2, perMs: 20 });
    const passedAt: number[] = [];
    const send = () => limited(message()).then(() => passedAt.push(now));
    // Each arrival makes the step look at the clock, so no timer has to fire.
    const all = [send(), send(), send()];
    for (const time of [19, 20, 39]) {
      await turn();
      now = time;
      all.push(send());
    }
    await turn();
    now = 40;
    await Promise.all(all);
    assert.deepEqual(passedAt, [0, 0, 20, 20, 40, 40]);
  } finally {
    performance.now = real;
  }
});
