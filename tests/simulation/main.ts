// `deno task simulate [--seed N] [--runs N]`: runs consecutive seeds, on all cores, up to the first
// that fails.

import { parseArgs } from "node:util";
import { report } from "./report.ts";
import { draw } from "./draw.ts";
import { shrink } from "./shrink.ts";
import type { Summary } from "./thread.ts";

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
let [next, end] = [first, first + runs];

/** Gives a thread one seed after another. A failure lowers `end`, so the first one is found. */
async function work(): Promise<void> {
  const thread = new Worker(import.meta.resolve("./thread.ts"), { type: "module" });
  while (next < end) {
    const seed = next++;
    const answer = new Promise<MessageEvent<Summary>>((resolve) => thread.onmessage = resolve);
    thread.postMessage(seed);
    const { failed, messages, faults, simulatedMs } = (await answer).data;
    if (failed) end = Math.min(end, seed);
    total.messages += messages;
    total.faults += faults;
    total.minutes += simulatedMs / 60_000;
  }
  thread.terminate();
}
await Promise.all(Array.from({ length: Math.min(runs, navigator.hardwareConcurrency) }, work));

if (end < first + runs) {
  console.log(`Seed ${end} fails. Shrinking it.\n`);
  const smallest = await shrink(draw(end));
  console.log(report(smallest.scenario, smallest.result));
  console.log(`\nReplay it with: deno task simulate --seed ${end}`);
  Deno.exit(1);
}
const perSecond = runs / (performance.now() - startedAt) * 1000;
const mean = (sum: number) => (sum / runs).toFixed(1);
console.log(
  `Seeds ${first} to ${first + runs - 1} passed, ${perSecond.toFixed(1)} a second. On average: ` +
    `${mean(total.messages)} messages, ${mean(total.faults)} faults, ` +
    `${mean(total.minutes)} simulated minutes.`,
);
