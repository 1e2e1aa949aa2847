/** Follows docs/recipes.md as a reader would, on any runtime. */

import assert from "node:assert/strict";
import { dirname, resolve } from "node:path";
import { output } from "../../scripts/commands.ts";
import { natsBinary } from "../../scripts/nats_binary.ts";
import { setUp } from "./nats.ts";

const PAGE = Deno.readTextFileSync(new URL("../../docs/recipes.md", import.meta.url));

/** Each section's files, and the output that it promises. */
const RECIPES = PAGE.split(/^## /m).slice(1).map((section) => ({
  title: section.slice(0, section.indexOf("\n")),
  files: [...section.matchAll(/^```[jt]s (\S+)\n([^]*?)^```/gm)].map(([, name, code]) => ({
    name,
    code,
  })),
  printed: section.match(/^```text output\n([^]*?)^```/m)?.[1],
}));

/** Writes every recipe's files into a folder, and returns their names. */
export function writeRecipes(dir: string): string[] {
  const files = RECIPES.flatMap((recipe) => recipe.files);
  for (const { name, code } of files) Deno.writeTextFileSync(`${dir}/${name}`, code);
  return files.map(({ name }) => name);
}

/** A runtime, with its arguments for running a program and for running a test file. */
interface Runtime {
  command: string;
  run: string[];
  test: string[];
}

const inAnyOrder = (text: string) => text.split("\n").sort().join("\n");

/** Runs the last file of each recipe in `cwd`, where `writeRecipes` has put them. */
export async function runRecipes(t: Deno.TestContext, cwd: string, runtime: Runtime) {
  const PATH = `${dirname(resolve(await natsBinary()))}:${Deno.env.get("PATH")}`;
  const start = (args: string[], env = {}) =>
    output(runtime.command, args, {
      cwd,
      env: { PATH, NO_COLOR: "1", ...env },
      signal: AbortSignal.timeout(90_000),
    });

  for (const { title, files, printed } of RECIPES) {
    await t.step(title, async () => {
      const { name, code } = files.at(-1)!;
      if (name.endsWith(".test.ts")) {
        const count = code.match(/^test\(/gm)!.length;
        const report = await start([...runtime.test, name]);
        assert.match(report, new RegExp(`\\b${count} passed|pass ${count}\\b`));
        return;
      }
      assert.ok(printed, "the recipe shows no output");
      await using nats = await setUp({ production: code.includes("num_replicas: 3") });
      const actual = await start([...runtime.run, name], { NATS_URL: nats.server.url });
      // The server delivers a message to several subscribers in no fixed order.
      if (/requestMany|reply: false/.test(code)) {
        assert.equal(inAnyOrder(actual), inAnyOrder(printed));
      } else assert.equal(actual, printed);
    });
  }
}
