/** A failure, as text that a person can read. */

import type { Scenario } from "./scenario.ts";
import type { Result } from "./simulate.ts";

/** A history is cut to about this many lines. Faults are never left out. */
const MOST_LINES = 80;

/** Leaves out what has happened three times already, such as the runs of a message that keeps failing. */
function withoutRepeats(history: string[]): string[] {
  const counts = new Map<string, number>();
  return history.flatMap((line) => {
    const event = line.trimStart().replace(/^\S+ |, making \d+$/g, "");
    const count = counts.set(event, (counts.get(event) ?? 0) + 1).get(event)!;
    if (count < 3 || line.includes(" -- ")) return line;
    return count === 3 ? `${line} (any more of these are left out)` : [];
  });
}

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
    ...shortened(withoutRepeats(result.history)),
  ].join("\n");
}
