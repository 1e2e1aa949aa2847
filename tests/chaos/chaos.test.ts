import assert from "node:assert/strict";
import { until } from "../support/basics.ts";
import { isAtLeast, testSince } from "../support/nats.ts";
import { chaos, NOISY_PARTITIONS, type Plan } from "./chaos.ts";
import { checkHistory } from "./history.ts";
import { startWorkers } from "./workers.ts";

/**
 * On a busy machine, a cluster older than 2.11 now and then fails to form or to elect a leader, and
 * the run ends with no count. Only such a run is made again; one that has counted stands.
 */
function counted(
  plan: Plan,
  runsLeft = plan.fault === "leader" && !isAtLeast("2.11") ? 2 : 0,
): ReturnType<typeof chaos> {
  return chaos(plan).catch((error) => {
    if (runsLeft === 0) throw error;
    console.warn("The run ended with no count, and is made again:", error);
    return counted(plan, runsLeft - 1);
  });
}

for (const [fault, what] of [["restart", "server restarts"], ["leader", "lost leaders"]] as const) {
  Deno.test(`killed workers and ${what} lose and duplicate nothing`, async () => {
    const result = await counted({ fault, messages: 8000, kills: 6, seed: 1 });
    const { missing, duplicated, dead, endedByItself, faultsMidRun } = result;
    assert.deepEqual(
      [missing, duplicated, dead, endedByItself],
      [0, 0, 0, 0],
      JSON.stringify(result),
    );
    assert.ok(faultsMidRun > 0 && result.deploys > 0 && result.removed >= NOISY_PARTITIONS);
  });

  // The ids that an older cluster refuses become dead letters, which leave their place in the order.
  if (fault === "leader" && !isAtLeast("2.11")) continue;
  Deno.test(`with ordered, each key keeps its order through every fault and ${what}`, async () => {
    const plan = { fault, messages: 30_000, kills: 3, seed: 1, keys: 200, ordered: true };
    const result = await chaos(plan);
    const { storedOutOfOrder, outOfOrder, endedStale } = result.order!;
    const { missing, duplicated, dead, endedByItself } = result;
    const details = JSON.stringify(result);
    assert.deepEqual(
      [missing, duplicated, dead, endedByItself, storedOutOfOrder],
      [0, 0, 0, 0, 0],
      details,
    );
    // At a restart, nats-server 2.9 forgets some acks that it has confirmed. Old messages then run
    // again after newer ones, so there only the output stream keeps its order.
    if (isAtLeast("2.10.27")) assert.deepEqual([outOfOrder, endedStale], [0, 0], details);
    assert.ok(result.faultsMidRun > 0 && result.deploys > 0 && result.removed >= NOISY_PARTITIONS);
  });
}

testSince("2.10.27", "keys that die and come back are parked, and keep their order", async () => {
  const plan = { messages: 8000, kills: 3, seed: 1, keys: 100, ordered: true, parks: true };
  const result = await chaos({ ...plan, fault: "restart" });
  const { storedOutOfOrder, outOfOrder, endedStale } = result.order!;
  const { missing, duplicated, dead, endedByItself } = result;
  const wrong = [
    missing,
    duplicated,
    dead,
    endedByItself,
    storedOutOfOrder,
    outOfOrder,
    endedStale,
  ];
  assert.deepEqual(wrong, [0, 0, 0, 0, 0, 0, 0], JSON.stringify(result));
  assert.ok(result.parked > 0, JSON.stringify(result));
});

Deno.test("without ordered, the same checks find keys out of order", async () => {
  const { order } = await chaos({ fault: "restart", messages: 4000, kills: 0, seed: 1, keys: 200 });
  assert.ok(order!.storedOutOfOrder > 0 && order!.outOfOrder > 0, JSON.stringify(order));
});

Deno.test("a worker that ends by itself is counted", async () => {
  // That module is no worker, so its process ends at once.
  const plan = { servers: [], keys: undefined, partitions: 1, ordered: true };
  await using workers = await startWorkers("history.ts", plan);
  await until(() => workers.endedByItself() > 0);
});

Deno.test("the history's checker allows a stretch to run again, and nothing else", () => {
  const check = (runs: string) => {
    const lines = runs.split(" ").flatMap((run) =>
      run.endsWith("!") ? `start 1 ${run[0]}` : [`start 1 ${run}`, `end 1 ${run}`]
    );
    const { outOfOrder, endedStale } = checkHistory(lines, 3, 1);
    return [outOfOrder, endedStale];
  };
  assert.deepEqual(check("0 1! 1 2 1 2"), [0, 0]);
  assert.deepEqual(check("0 2 1 2"), [1, 0]);
  assert.deepEqual(check("0 1! 2"), [1, 0]);
  assert.deepEqual(check("0 1 2 0 2"), [1, 0]);
  assert.deepEqual(check("0 1 2 1"), [0, 1]);

  // The first run of a process that has woken is late only if the key has gone past it.
  const woken = ["start 1 0", "end 1 0", "woken 2", "start 2 1", "end 2 1", "start 2 2"];
  const { outOfOrder, lateWrites } = checkHistory([...woken, "woken 1", "start 1 1"], 3, 1);
  assert.deepEqual([outOfOrder, lateWrites], [0, 1]);
});
