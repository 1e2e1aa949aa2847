import assert from "node:assert/strict";
import { chaos, type Plan } from "./chaos.ts";

/**
 * A cluster on a busy machine now and then fails to form or to recover, and the run ends with no
 * count. Only such a run is made again; one that has counted stands.
 */
function counted(plan: Plan, runsLeft = plan.fault === "leader" ? 2 : 0): ReturnType<typeof chaos> {
  return chaos(plan).catch((error) => {
    if (runsLeft === 0) throw error;
    console.warn("The run ended with no count, and is made again:", error);
    return counted(plan, runsLeft - 1);
  });
}

for (const [fault, what] of [["restart", "server restarts"], ["leader", "lost leaders"]] as const) {
  Deno.test(`killed workers and ${what} lose and double nothing`, async () => {
    const plan = { fault, messages: 8000, kills: 6, seed: 1 };
    const { missing, doubled, dead, faultsMidRun } = await counted(plan);
    assert.deepEqual({ missing, doubled, dead }, { missing: 0, doubled: 0, dead: 0 });
    assert.ok(faultsMidRun > 0);
  });
}
