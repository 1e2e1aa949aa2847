// `deno task simulate [--seed N] [--runs N]`: runs consecutive seeds, up to the first that fails.

import { parseArgs } from "node:util";
import { report } from "./report.ts";
import { draw } from "./scenario.ts";
import { shrink } from "./shrink.ts";
import { simulate } from "./simulate.ts";

const USAGE = "usage: deno task simulate [--seed N] [--runs N]";

function readArguments(): { first: number; runs: number } {
  const options = { seed: { type: "string" }, runs: { type: "string" } } as const;
  const { seed, runs } = parseArgs({ args: Deno.args, options }).values;
  for (const [flag, text] of Object.entries({ seed, runs })) {
    if (text === undefined || /^[1-9]\d{0,8}$/.test(text)) continue;
    throw new Error(`--${flag} must be a whole number from 1 to 999999999, and is "${text}"`);
  }
  return { first: Number(seed ?? 1), runs: Number(runs ?? (seed ? 1 : 100)) };
}

let first, runs;
try {
  ({ first, runs } = readArguments());
} catch (error) {
  console.error(`${(error as Error).message}\n${USAGE}`);
  Deno.exit(2);
}

const total = { messages: 0, faults: 0, minutes: 0 };
const startedAt = performance.now();
for (let seed = first; seed < first + runs; seed++) {
  const scenario = draw(seed);
  const { failure, simulatedMs } = await simulate(scenario);
  if (failure) {
    console.log(`Seed ${seed}: ${failure.check}: ${failure.detail}. Shrinking it.\n`);
    const smallest = await shrink(scenario);
    console.log(report(smallest.scenario, smallest.result));
    console.log(`\nReplay it with: deno task simulate --seed ${seed}`);
    Deno.exit(1);
  }
  total.messages += scenario.messages.length;
  total.faults += scenario.faults.length;
  total.minutes += simulatedMs / 60_000;
}
const perSecond = runs / (performance.now() - startedAt) * 1000;
const mean = (sum: number) => (sum / runs).toFixed(1);
console.log(
  `Seeds ${first} to ${first + runs - 1} passed, ${perSecond.toFixed(1)} a second. On average: ` +
    `${mean(total.messages)} messages, ${mean(total.faults)} faults, ` +
    `${mean(total.minutes)} simulated minutes.`,
);
