import assert from "node:assert/strict";
import { chaos } from "./chaos.ts";

for (const [fault, what] of [["restart", "server restarts"], ["leader", "lost leaders"]] as const) {
  Deno.test(`killed workers and ${what} lose and double nothing`, async () => {
    const { missing, doubled, dead, faultsMidRun } = await chaos({
      fault,
      messages: 8000,
      kills: 6,
      seed: 1,
    });
    assert.deepEqual({ missing, doubled, dead }, { missing: 0, doubled: 0, dead: 0 });
    assert.ok(faultsMidRun > 0);
  });
}
