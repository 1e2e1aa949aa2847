// The package's types, in the kinds of TypeScript project that people have.

import assert from "node:assert/strict";
import { app } from "./checks.ts";
import { recipe } from "./manual.ts";
import { test } from "./side_by_side.ts";
import { installed, ROOT } from "./support.ts";
import { compilers, NODE } from "./tools.ts";

const STRICT = "--strict --module nodenext --target es2022 --types node";

test("a strict TypeScript project gets the inferred types", async () => {
  const files = "every_subpath.ts page.ts suite.ts";
  await (await app()).sh(`npx tsc --noEmit --declaration ${STRICT} --skipLibCheck ${files}`);
});

// With pnpm, which lets a project name only the packages that it has asked for.
test("a library with declarations exports what each of our functions returns", async (t) => {
  const library = await installed("library", { bin: await NODE[26](), manager: "pnpm" });
  await library.sh("pnpm add @nats-io/jetstream@3.4 papaparse @types/node@20");
  library.copy("projects/library");
  await library.follow(recipe("A library of steps"));
  const generated = (await library.sh("node generate.mjs")).trim().split("\n");
  const files = [...generated, "audit.ts", "shared_steps.ts", "shared_clients.ts"];
  const { tsc7, typescript5 } = await compilers();
  const flags = `${STRICT} --skipLibCheck --declaration --rootDir . --outDir dist`;

  // One file at a time: in one program, a file could name what only another has imported.
  await t.step("TypeScript 7", async () => {
    for (const file of files) await library.sh(`${tsc7} ${flags} ${file}`);
  });
  await t.step("TypeScript 5.9", async () => {
    await library.sh(`node emit.cjs ${typescript5} ${files.join(" ")}`);
  });

  await t.step("its declarations name only entry points, and its user gets the types", async () => {
    const declarations = files.map((file) => `dist/${file.replace(/ts$/, "d.ts")}`);
    for (const file of declarations) {
      assert.doesNotMatch(library.read(file), /node_modules|msgpipe\/dist|\bany\b/, file);
    }
    // With no `skipLibCheck`, this checks the library's declarations and ours.
    await library.sh(`${tsc7} ${STRICT} --noEmit user.ts ${declarations.join(" ")}`);
    assert.equal(await library.sh("node user.ts"), "750 ann\n");
  });
});

test("the public API is the recorded one, and holds no any but that of stats", async () => {
  const record = `${ROOT}tests/install/api.txt`;
  const api = await (await app()).sh("node api.mjs");
  if (Deno.env.get("UPDATE_API")) await Deno.writeTextFile(record, api);
  assert.equal(api, await Deno.readTextFile(record));
  // The one exception keeps released programs compiling; see `Runner.stats`.
  assert.doesNotMatch(api.replace("readonly [count: string]: any;", ""), /\bany\b/);
});
