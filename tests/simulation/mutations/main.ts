// `deno task test:mutations`: applies each mutation to a copy of the source, and expects one of CI's
// seeds to fail. The seed that caught it last time goes first. `UPDATE_SEEDS=1` updates that record.

import assert from "node:assert/strict";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { output } from "../../../scripts/commands.ts";
import { CI_SEEDS, draw } from "../draw.ts";
import { simulate } from "../simulate.ts";
import { apply, ROOT } from "./apply.ts";
import type { Catch } from "./first_failure.ts";
import { MUTATIONS } from "./mutations.ts";

const COPIED = [
  "mod.ts",
  "src",
  "deno.json",
  "deno.lock",
  "tests/deno.json",
  "tests/deno.lock",
  "tests/simulation",
];
const RECORD = new URL("caught_by.json", import.meta.url);
const caughtBy: Record<string, Catch> = JSON.parse(readFileSync(RECORD, "utf8"));

// One copy serves all, so that only the changed file is compiled again.
const copy = Deno.makeTempDirSync({ prefix: "msgpipe-mutations-" });
addEventListener("unload", () => Deno.removeSync(copy, { recursive: true }));
for (const path of COPIED) cpSync(ROOT + path, `${copy}/${path}`, { recursive: true });

async function firstFailure(seeds: number[]): Promise<Catch | null> {
  const program = "tests/simulation/mutations/first_failure.ts";
  const args = ["run", "-A", "--config", "tests/deno.json", program, ...seeds.map(String)];
  return JSON.parse(await output(Deno.execPath(), args, { cwd: copy }));
}

for (const [name, mutation] of Object.entries(MUTATIONS)) {
  Deno.test(`the simulator notices: ${name}`, async () => {
    const { file, before, after } = apply(mutation);
    const seeds = Array.from({ length: CI_SEEDS }, (_, at) => at + 1);
    const isRecorded = (seed: number) => Number(seed === caughtBy[name]?.seed);
    writeFileSync(`${copy}/${file}`, after);
    const caught = await firstFailure(seeds.sort((a, b) => isRecorded(b) - isRecorded(a)))
      .finally(() => writeFileSync(`${copy}/${file}`, before));

    assert.ok(caught, `seeds 1 to ${CI_SEEDS} pass with this change to ${file}`);
    const unchanged = await simulate(draw(caught.seed));
    assert.equal(unchanged.failure, undefined, `seed ${caught.seed} fails without the change too`);
    if (!Deno.env.get("UPDATE_SEEDS")) return;
    caughtBy[name] = caught;
    writeFileSync(
      RECORD,
      `${JSON.stringify(caughtBy, Object.keys(MUTATIONS).concat("seed", "check"), 2)}\n`,
    );
  });
}
