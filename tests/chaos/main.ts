// `deno task chaos [--seed 1] [--messages 1000000] [--fault restart|leader]
//   [--mode plain|ordered|parking|jobs] [--blocking 0.02]`
// It exits with 1 if an output is missing, duplicated, dead or out of order, if a worker ends by itself,
// or if a job's promise is broken.

import { parseArgs } from "node:util";
import { chaos, type Plan } from "./chaos.ts";
import { jobsChaos } from "./jobs.ts";

const text = { type: "string" } as const;
const { values } = parseArgs({
  options: { seed: text, messages: text, fault: text, mode: text, blocking: text },
});
const common = {
  messages: Number(values.messages ?? 1e6),
  kills: 30,
  seed: Number(values.seed ?? 1),
};

for (const mode of values.mode ? [values.mode] : ["plain", "ordered", "parking", "jobs"]) {
  for (const fault of values.fault ? [values.fault] : ["restart", "leader"]) {
    if (mode === "jobs") {
      // The rate limit sets this run's pace.
      const plan = { ...common, messages: Number(values.messages ?? 50_000), fault } as Plan;
      const result = await jobsChaos(plan);
      console.log(JSON.stringify({ mode, ...plan, ...result }, null, 2));
      if (Object.values(result.wrong).some((count) => count > 0)) Deno.exitCode = 1;
      continue;
    }
    const order = mode !== "plain" && { keys: 1000, ordered: true, parks: mode === "parking" };
    const plan = { ...common, ...order, fault, blocking: Number(values.blocking ?? 0.02) } as Plan;
    const result = await chaos(plan);
    console.log(JSON.stringify({ ...plan, ...result }, null, 2));
    const { storedOutOfOrder = 0, outOfOrder = 0, endedStale = 0 } = result.order ?? {};
    const wrong = result.missing + result.duplicated + result.dead + result.endedByItself;
    if (wrong + storedOutOfOrder + outOfOrder + endedStale > 0) Deno.exitCode = 1;
  }
}
