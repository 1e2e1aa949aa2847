/** A failure, as text that a person can read. */

import type { Scenario } from "./scenario.ts";
import type { Result } from "./simulate.ts";

/** A history is cut to about this many lines. Faults are never left out. */
const MOST_LINES = 80;

function shortened(history: string[]): string[] {
  const isKept = (line: string, at: number) =>
    at < MOST_LINES / 2 || at >= history.length - MOST_LINES / 2 || line.includes(" -- ");
  return history.flatMap((line, at) => {
    if (isKept(line, at)) return line;
    return isKept(history[at - 1], at - 1) ? "     ..." : [];
  });
}

export function report({ seed, setup, messages, faults }: Scenario, result: Result): string {
  const settings = Object.entries(setup)
    .filter(([, value]) => value !== undefined && JSON.stringify(value) !== "{}")
    .map(([name, value]) => `${name} ${Deno.inspect(value)}`);
  return [
    `Seed ${seed} fails: ${result.failure?.check}.`,
    `Shrunk to messages: ${messages.length}, faults: ${faults.length}.`,
    `Settings: ${settings.join(", ")}`,
    ...shortened(result.history),
  ].join("\n");
}
