// Messages that are retried locally, and take longer to fail than they then wait.

import assert from "node:assert/strict";
import { Postponed } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { until } from "../support/basics.ts";
import { isDown, lasting, numbered } from "./doubts.ts";
import { withPartitions } from "./ordered/support.ts";

const shared = { consumer: { durable_name: "c" }, ordered: undefined };
const fail = () => new Error("it always fails");
const MODES = {
  "ordered": { options: {}, error: fail },
  "outage": { options: { ...shared, outage: { isDown } }, error: fail },
  "Postponed": { options: shared, error: () => new Postponed(1) },
};
const LOADS = {
  "outnumber the slots": { concurrency: 2, behindEach: 4 },
  "have a window's worth behind them": { concurrency: 4, behindEach: 8 },
};

for (const [mode, { options, error }] of Object.entries(MODES)) {
  for (const [load, { concurrency, behindEach }] of Object.entries(LOADS)) {
    Deno.test(`retries that ${load} keep no other key out, with ${mode}`, async () => {
      await using t = await withPartitions(1);
      const keys = [..."abc"];
      // A run ends only when another is under way, so the three never wait all at once.
      let running = 0;
      const step = tap(async (_, msg) => {
        if (msg.string() === "z0") return;
        running++;
        do await lasting(20); while (running < 2 && !msg.signal.aborted && runner.stats.ok === 0);
        running--;
        throw error();
      });
      const limits = { concurrency, prefetch: concurrency, attempts: Infinity, backoff: 1 };
      await using runner = await t.start(step, { ...options, ...limits } as never);
      await t.send(keys.map((key) => `${key}0`).join(" "));
      await t.send(keys.flatMap((key) => numbered(`${key}1`, behindEach)).join(" "));
      await t.send("z0");
      await until(() => runner.stats.ok === 1, 10_000);
      assert.deepEqual(await t.texts("DEAD"), []);
    });
  }
}
