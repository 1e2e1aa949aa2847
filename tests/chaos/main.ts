// `deno task chaos [seed]`: the full run. It exits with 1 if an output is missing or doubled.

import { chaos } from "./chaos.ts";

const seed = Number(Deno.args[0] ?? 1);
for (const fault of ["restart", "leader"] as const) {
  const plan = { fault, messages: 100_000, kills: 30, seed };
  const result = await chaos(plan);
  console.log(JSON.stringify({ ...plan, ...result }));
  if (result.missing + result.doubled > 0) Deno.exitCode = 1;
}
