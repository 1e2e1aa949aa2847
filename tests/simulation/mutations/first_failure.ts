// Runs the seeds in its arguments, and prints the first that breaks a promise, or `null`.

import { draw } from "../draw.ts";
import { simulate } from "../simulate.ts";

export interface Catch {
  seed: number;
  check: string;
}

let first: Catch | null = null;
for (const seed of Deno.args.map(Number)) {
  const { failure } = await simulate(draw(seed));
  if (!failure) continue;
  first = { seed, check: failure.check };
  break;
}
console.log(JSON.stringify(first));
