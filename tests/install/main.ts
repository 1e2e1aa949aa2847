// `deno task test:install`. Its name keeps it out of `deno task test`, because it downloads much.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { output } from "../../scripts/commands.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { cases } from "../behaviour/suite.ts";
import { browserTest } from "../browser/support.ts";
import { failureOf } from "../support/basics.ts";
import { blocksOf, checkGuideFiles, GUIDES, isProgram } from "../support/guides.ts";
import { setUp } from "../support/nats.ts";
import { launchProgram } from "../support/program.ts";
import { npmProject, pack, type Project, project, repository, ROOT, runtimes } from "./support.ts";
import "./two_copies.ts";

const CLIENT = ["@nats-io/transport-node@3.4.0", "@nats-io/jetstream@3.4.0"];
const PEERS = ["yaml", "papaparse", "@cfworker/json-schema", "jsonata"];
const TOOLS = ["typescript@5.9", "@types/node@20", "esbuild@0.28"];
const COMPILER = ["--strict", "--module", "nodenext", "--target", "es2022", "--skipLibCheck"];

const repo = await repository();
const tarball = await pack(repo);
const RUNTIMES = await runtimes();
const app = npmProject("app");
await app.install(tarball, "@nats-io/nats-core@3.4.0", ...CLIENT, ...PEERS, ...TOOLS);
await toJavaScript(app);

/** Takes the types out of a project's programs, and leaves their imports of packages alone. */
function toJavaScript({ dir }: Project): Promise<string> {
  const programs = ["behave", "every_subpath", "page"].map((name) => `${dir}/${name}.ts`);
  const flags = ["--bundle", "--packages=external", "--format=esm", `--outdir=${dir}`];
  return app.run("npx", "esbuild", ...programs, ...flags);
}

/** Runs the behaviour suite and the program that uses every subpath. */
async function works(run: (program: string, url: string) => Promise<string>): Promise<void> {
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

const worksOn = (runtime: string, { run }: Project) =>
  works((program, url) => run(runtime, `${program}.js`, url));

const STEPS = "steps: [json, { persist: out }]";

/** Runs a file on a stream until SIGTERM, and then handles its dead letter. */
async function commandWorks({ dir, write }: Project, command: string, ...start: string[]) {
  await using t = await setUp();
  for (const name of ["in", "out", "dead"]) await t.addStream(name, { subjects: [name] });
  for (const payload of ["{oops", "1"]) await t.js.publish("in", payload);
  write("steps.yaml", STEPS);
  write("mended.json", "2");
  const options = { cwd: dir, env: { NATS_URL: t.server.url } };
  const msgpipe = (line: string) => output(command, [...start, ...line.split(" ")], options);
  assert.match(await msgpipe("check steps.yaml --input mended.json"), /not sent: persist to out/);

  const running = "run steps.yaml --stream in --consumer c --dead-letter dead --http 0".split(" ");
  await using app = launchProgram(command, { args: [...start, ...running], ...options });
  await app.prints(/Running/);
  assert.equal(
    (await (await fetch(`${app.output.stdout.match(/http:\S+/)}/readyz`)).json()).ready,
    true,
  );
  await app.waitFor(async () => (await t.stored("out")).length === 1);
  assert.match(await msgpipe("dead ls dead"), /in\.c +json +400 /);
  await msgpipe("dead redrive dead 1 --data mended.json");
  await app.waitFor(async () => (await t.stored("out")).length === 2);
  assert.equal(await app.interrupt("SIGTERM"), 0);
  assert.match(app.output.stdout, /3 received: 2 ok/);
}

const BIN = "node_modules/.bin/msgpipe";

Deno.test("the tarball works on every runtime", async (t) => {
  for (const [name, path] of Object.entries(RUNTIMES)) {
    await t.step(name, () => worksOn(path, app));
    await t.step(`the command on ${name}`, () => commandWorks(app, path, BIN));
  }
  await t.step(
    "the command on Deno",
    () => commandWorks(app, Deno.execPath(), "run", "-A", BIN),
  );
});

Deno.test("the README's first program and the tutorial's run unchanged on Node 20", async () => {
  const programs = [blocksOf("README.md")[0], ...blocksOf("docs/tutorial.md")];
  const expected = [/"cents":750/, /timed out.*\ninternal error/, /PRICED 1\nDEAD 1/];
  const newcomer = npmProject("newcomer");
  await newcomer.install(tarball, "@nats-io/nats-core@3.4.0", ...CLIENT, "zod");
  for (const [at, pattern] of expected.entries()) {
    await using server = await startServer();
    newcomer.write("main.mjs", programs[at]);
    const options = { cwd: newcomer.dir, env: { NATS_URL: server.url, NO_COLOR: "1" } };
    assert.match(await output(RUNTIMES["Node 20"], ["main.mjs"], options), pattern);
  }
});

Deno.test("the guides' programs run unchanged on Node", async (t) => {
  const reader = npmProject("reader");
  const more = ["@nats-io/kv@3.4.0", "zod", "tsx@4"];
  await reader.install(tarball, "@nats-io/nats-core@3.4.0", ...CLIENT, ...more);
  // Node 20 reads no TypeScript by itself.
  const flags = { "Node 20": ["--import", "tsx"], "the current Node": [] };
  for (const [name, run] of Object.entries(flags)) {
    const command = RUNTIMES[name];
    for (const page of GUIDES) {
      for (const [at, program] of blocksOf(page).filter(isProgram).entries()) {
        await t.step(`${name}: program ${at + 1} of ${page}`, async () => {
          await using server = await startServer();
          reader.write("program.ts", program);
          const env = { NATS_URL: server.url };
          const signal = AbortSignal.timeout(60_000);
          await output(command, [...run, "program.ts"], { cwd: reader.dir, env, signal });
        });
      }
    }
    await checkGuideFiles(t, reader.dir, { name, command, run, test: [...run, "--test"] });
  }
});

Deno.test("npm installs it from a git URL", async () => {
  const fromGit = npmProject("from-git");
  await fromGit.install(`git+file://${repo}`, ...CLIENT, ...PEERS);
  await toJavaScript(fromGit);
  await worksOn("node", fromGit);
  await commandWorks(fromGit, `${fromGit.dir}/${BIN}`);
});

Deno.test("it works with two copies of nats-core in one program", async () => {
  const two = npmProject("two-copies");
  await two.install(tarball, "@nats-io/nats-core@3.5", ...CLIENT, ...PEERS);
  assert.ok(existsSync(`${two.dir}/node_modules/@nats-io/transport-node/node_modules/@nats-io`));
  await toJavaScript(two);
  await worksOn("node", two);
});

Deno.test("it works with the oldest and the newest NATS packages that npm may install", async (t) => {
  const { peerDependencies } = JSON.parse(Deno.readTextFileSync(`${ROOT}/package.json`));
  const ranges = Object.entries(peerDependencies).map((entry) => entry.join("@"))
    .filter((range) => range.startsWith("@nats-io/"));
  const ends = { oldest: ranges.map((range) => range.replace("^", "")), newest: ranges };
  for (const [end, packages] of Object.entries(ends)) {
    await t.step(end, async () => {
      const user = npmProject(end);
      await user.install(tarball, ...packages, ...PEERS);
      await toJavaScript(user);
      await worksOn("node", user);
      await commandWorks(user, `${user.dir}/${BIN}`);
    });
  }
});

Deno.test("installing it brings in only nats-core and its dependencies", async (t) => {
  async function installed(name: string, spec: string) {
    const made = npmProject(name);
    await made.install(spec);
    return { ...made, packages: Object.keys(JSON.parse(made.read("package-lock.json")).packages) };
  }
  const bare = await installed("bare", tarball);
  const client = await installed("client", "@nats-io/nats-core");
  assert.deepEqual(
    bare.packages.sort(),
    [...client.packages, "node_modules/@msgpipe/msgpipe"].sort(),
  );

  await t.step("a missing optional peer is named only when a file needs it", async () => {
    const printed = await bare.run(
      "node",
      "--input-type=module",
      "-e",
      `
      for (const subpath of ["", "/steps", "/run", "/contract", "/observe", "/testing"]) {
        await import("@msgpipe/msgpipe" + subpath);
      }
      const { loadPipeline } = await import("@msgpipe/msgpipe/config");
      await loadPipeline({ steps: ["json"] });
      await loadPipeline("steps: [json]").catch((error) => console.log(error.message));`,
    );
    assert.match(printed, /install the package "yaml"/);
  });

  await t.step("the command prints the line that installs what it lacks", async () => {
    await using server = await startServer();
    const msgpipe = (...args: string[]) => bare.run("env", `NATS_URL=${server.url}`, BIN, ...args);
    bare.write("steps.yaml", STEPS);
    assert.match(await msgpipe("--help"), /Commands:/);
    await assert.rejects(msgpipe("check", "steps.yaml"), /^ {2}npm install yaml$/m);
    const { message } = await failureOf(msgpipe("dead", "ls", "DEAD"));
    const [, names] = message.match(/^ {2}npm install (.*)$/m);
    assert.equal(names, "@nats-io/transport-node @nats-io/jetstream");
    await bare.install(...names.split(" "));
    await assert.rejects(msgpipe("dead", "ls", "DEAD"), /there is no stream DEAD/);
  });
});

Deno.test("publint and attw find nothing", async () => {
  const tools = npmProject("linters");
  await tools.install("publint@0.3", "@arethetypeswrong/cli@0.18");
  await tools.run("npx", "publint", "run", tarball, "--strict");
  await tools.run("npx", "attw", tarball, "--profile", "esm-only");
});

Deno.test("a strict TypeScript project gets the inferred types", async () => {
  await app.run(
    "npx",
    "tsc",
    "--noEmit",
    "--declaration",
    ...COMPILER,
    "every_subpath.ts",
    "page.ts",
    "suite.ts",
  );
});

Deno.test("the public API is the recorded one, and holds no any but that of stats", async () => {
  const record = `${ROOT}tests/install/api.txt`;
  const api = await app.run("node", "api.mjs");
  if (Deno.env.get("UPDATE_API")) await Deno.writeTextFile(record, api);
  assert.equal(api, await Deno.readTextFile(record));
  // The one exception keeps released programs compiling; see `Runner.stats`.
  assert.doesNotMatch(api.replace("readonly [count: string]: any;", ""), /\bany\b/);
});

Deno.test("Deno links it from a clone", async () => {
  const linked = project("deno", {
    "deno.json": {
      links: ["./msgpipe"],
      imports: Object.fromEntries(
        [...CLIENT, "@nats-io/nats-core@3.4.0"].map((
          spec,
        ) => [spec.replace(/@[\d.]+$/, ""), `npm:${spec}`]),
      ),
    },
  });
  const { run } = linked;
  await run("git", "clone", `file://${repo}`);
  await works((program, url) => run(Deno.execPath(), "run", "-A", "--check", `${program}.ts`, url));
  await commandWorks(linked, Deno.execPath(), "run", "-A", "@msgpipe/msgpipe/cli");
});

browserTest("a browser runs it", async (browser, t) => {
  await using server = await startServer();
  await using http = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, ({ url }) => {
    const file = new URL(url).pathname;
    if (!existsSync(app.dir + file)) return new Response(null, { status: 404 });
    const type = file.endsWith(".js") ? "text/javascript" : "text/html";
    return new Response(app.read(file), { headers: { "Content-Type": type } });
  });
  async function doubles(head: string, script: string): Promise<void> {
    app.write("index.html", `<!DOCTYPE html>${head}`);
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${http.addr.port}/index.html`);
    const call = `import("./${script}").then(({ double }) => double("${server.wsUrl}", 21))`;
    assert.equal(await page.evaluate(call), "42");
    await page.close();
  }

  await t.step("bundled by esbuild", async () => {
    await app.run(
      "npx",
      "esbuild",
      "page.ts",
      "--bundle",
      "--minify",
      "--format=esm",
      "--outfile=bundle.js",
    );
    await doubles("", "bundle.js");
  });

  await t.step("through the manual's import map", async () => {
    const manual = await Deno.readTextFile(`${ROOT}docs/browser.md`);
    await app.run("sh", "-c", manual.match(/^echo [^`]*nats-core\.js$/m)![0]);
    await doubles(manual.match(/<script type="importmap">[^]*?<\/script>/)![0], "page.js");
  });
});
