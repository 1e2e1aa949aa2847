// The README's install and the manual's, with each package manager on each version of Node.

import assert from "node:assert/strict";
import { startServer } from "../../scripts/nats_server.ts";
import { blocksOf } from "../support/guides.ts";
import { BIN, commandWorks, PEERS, worksOn } from "./checks.ts";
import { linesUnder, recipe } from "./manual.ts";
import { test } from "./side_by_side.ts";
import { clone, installed, type Project, project } from "./support.ts";
import { NODE } from "./tools.ts";

const ADD = { npm: "npm install", pnpm: "pnpm add" };
type Manager = keyof typeof ADD;

/** Compiles and runs the README's program and the tutorial's, as their reader would. */
async function firstProgramsWork(user: Project, manager: Manager, version: string): Promise<void> {
  assert.ok((await user.sh("node --version")).startsWith(`v${version}.`));
  const typescript = recipe("TypeScript");
  const [tutorialInstall] = Deno.readTextFileSync(
    new URL("../../docs/tutorial.md", import.meta.url),
  )
    .match(/^npm install .*/m)!;
  const script = `${tutorialInstall}\n${typescript.script}`
    .replaceAll(ADD.npm, ADD[manager])
    .replace("typescript", version === "20.5" ? "typescript@5" : "typescript");
  await user.follow({ ...typescript, script });

  const programs = [blocksOf("README.md")[0], ...blocksOf("docs/tutorial.md")];
  programs.forEach((code, at) => user.write(`program_${at}.ts`, code));
  await user.sh("node_modules/.bin/tsc --noEmit");

  // The manual has them saved as JavaScript.
  const expected = [/"cents":750/, /timed out.*\ninternal error/, /PRICED 1\nDEAD 1/];
  await using server = await startServer();
  for (const [at, pattern] of expected.entries()) {
    user.write("main.mjs", programs[at]);
    assert.match(await user.sh("node main.mjs", { NATS_URL: server.url }), pattern);
  }
  assert.match(await user.sh(`${BIN} --help`), /Commands:/);
}

const TARBALL = [["npm", "20.5"], ["npm", "24"], ["npm", "26"], ["pnpm", "26"]] as const;
for (const [manager, version] of TARBALL) {
  test(`the README's install compiles and runs, with ${manager} on Node ${version}`, async () => {
    const user = await installed(`${manager}-${version}`, { bin: await NODE[version](), manager });
    await firstProgramsWork(user, manager, version);
  });
}

for (const [manager, version] of [["npm", "20.5"], ["npm", "26"], ["pnpm", "26"]] as const) {
  test(`it installs from a git URL, with ${manager} on Node ${version}`, async () => {
    await clone();
    const user = project(`git-${manager}-${version}`, { bin: await NODE[version]() });
    await user.sh(linesUnder(manager, recipe("From a git URL")).join("\n"));
    await firstProgramsWork(user, manager, version);
    if (manager === "npm" && version === "26") {
      await user.install(...PEERS);
      await worksOn("node", user);
      await commandWorks(user, `${user.dir}/${BIN}`);
    }
  });
}
