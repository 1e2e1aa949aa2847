/** What is run in a project to see that its install works. */

import assert from "node:assert/strict";
import { output } from "../../scripts/commands.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { cases } from "../behaviour/suite.ts";
import { setUp } from "../support/nats.ts";
import { launchProgram } from "../support/program.ts";
import { shared } from "./side_by_side.ts";
import { installed, type Project, ROOT } from "./support.ts";

export const CLIENT = ["@nats-io/transport-node@3.4.0", "@nats-io/jetstream@3.4.0"];
export const PEERS = ["yaml", "papaparse", "@cfworker/json-schema", "jsonata"];
export const BIN = "node_modules/.bin/msgpipe";

/** Copies in the behaviour suite, and the programs of tests/install/programs. */
export function addPrograms({ copy, read, write }: Project): void {
  copy("programs");
  write("suite.ts", Deno.readTextFileSync(`${ROOT}tests/behaviour/suite.ts`));
  write("behave.ts", read("behave.ts").replace("../../behaviour/", "./"));
}

/** The project that most tests share. It has every peer, and the programs also as JavaScript. */
export const app = shared(async () => {
  const made = await installed("app");
  const tools = ["typescript@5.9", "@types/node@20", "esbuild@0.28", "tsx@4"];
  await made.install(...CLIENT, "@nats-io/kv@3.4.0", ...PEERS, "nats@2", "nats.ws@1", ...tools);
  addPrograms(made);
  // This takes the types out, and leaves the imports of packages alone.
  const flags = "--bundle --packages=external --format=esm --outdir=.";
  await made.sh(`npx esbuild behave.ts every_subpath.ts page.ts ${flags}`);
  return made;
});

/** Runs the behaviour suite and the program that uses every subpath. */
export async function works(run: (program: string, url: string) => Promise<string>): Promise<void> {
  await using server = await startServer();
  const passed = (await run("behave", server.url)).trim().split("\n");
  assert.deepEqual(passed, cases.map(({ name }) => name));
  assert.deepEqual(JSON.parse(await run("every_subpath", server.url)), {
    stored: { id: "007", qty: 2 },
    cents: 500,
    words: ["hi"],
    counts: { ok: 2, dropped: 0, rejected: 0, failed: 0 },
    redriven: 1,
  });
}

/** The same in any project, with the JavaScript that `app` has made. */
export async function worksOn(runtime: string, { dir, sh, write }: Project): Promise<void> {
  const compiled = await app();
  if (dir !== compiled.dir) {
    for (const file of ["behave.js", "every_subpath.js"]) write(file, compiled.read(file));
  }
  await works((program, url) => sh(`${runtime} ${program}.js ${url}`));
}

export const STEPS = "steps: [json, { persist: out }]";

/** Runs a file on a stream until SIGTERM, and then handles its dead letter. */
export async function commandWorks({ dir, write }: Project, command: string, ...start: string[]) {
  await using t = await setUp();
  for (const name of ["in", "out", "dead"]) await t.addStream(name, { subjects: [name] });
  for (const payload of ["{oops", "1"]) await t.js.publish("in", payload);
  write("steps.yaml", STEPS);
  write("edited.json", "2");
  const options = { cwd: dir, env: { NATS_URL: t.server.url } };
  const msgpipe = (line: string) => output(command, [...start, ...line.split(" ")], options);
  assert.match(await msgpipe("check steps.yaml --input edited.json"), /not sent: persist to out/);

  const running = "run steps.yaml --stream in --consumer c --dead-letter dead --http 0".split(" ");
  await using app = launchProgram(command, { args: [...start, ...running], ...options });
  await app.prints(/Running/);
  assert.equal(
    (await (await fetch(`${app.output.stdout.match(/http:\S+/)}/readyz`)).json()).ready,
    true,
  );
  await app.waitFor(async () => (await t.stored("out")).length === 1);
  assert.match(await msgpipe("dead ls dead"), /in\.c +json +400 /);
  await msgpipe("dead redrive dead 1 --data edited.json");
  await app.waitFor(async () => (await t.stored("out")).length === 2);
  assert.equal(await app.interrupt("SIGTERM"), 0);
  assert.match(app.output.stdout, /3 received: 2 ok/);
}
