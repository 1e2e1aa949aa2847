// A CommonJS project with Jest, and a page's project with Vite, Vitest and workerd.

import assert from "node:assert/strict";
import { serve } from "@msgpipe/msgpipe/run";
import { Pipeline } from "@msgpipe/msgpipe";
import { json, map } from "@msgpipe/msgpipe/steps";
import { reservePort } from "../../scripts/commands.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { setUp } from "../support/nats.ts";
import { launchProgram } from "../support/program.ts";
import { recipe } from "./manual.ts";
import { inBrowsers, shared, test } from "./side_by_side.ts";
import { installed, type Project } from "./support.ts";
import { compilers, NODE } from "./tools.ts";

const COMMONJS = recipe("CommonJS");

const service = shared(async () => {
  const made = await installed("commonjs", { bin: await NODE["20.19"](), type: "commonjs" });
  made.copy("projects/commonjs");
  await made.follow(COMMONJS, recipe("Jest"), recipe("With jsdom"));
  await made.install("@nats-io/jetstream@3.4", "papaparse");
  return made;
});

test("a CommonJS project compiles, and requires every subpath on Node 20.19", async () => {
  const { sh, read } = await service();
  await sh("npx tsc");
  assert.match(read("dist/main.js"), /require\("@msgpipe\/msgpipe\/run"\)/);
  await using server = await startServer();
  assert.equal(await sh("node dist/main.js", { NATS_URL: server.url }), "750\n");
  await sh("npx tsc --noEmit --module nodenext");
});

/** Runs the manual's test and steps.spec.ts, without jsdom and with it. */
async function jestPasses({ dir, sh }: Project): Promise<void> {
  const flags = `--runInBand --cacheDirectory=${dir}/.cache --testPathIgnorePatterns /dist/`;
  for (const config of ["jest.config.cjs", "jest.jsdom.config.cjs"]) {
    const printed = await sh(`node_modules/.bin/jest --config ${config} ${flags} 2>&1`);
    assert.match(printed, /Test Suites: 2 passed, 2 total/);
  }
}

test("Jest runs the manual's test and the steps, with and without jsdom", async () => {
  await jestPasses(await service());
});

test("so does Jest 29 with pnpm, whose jsdom has no AbortSignal.any", async () => {
  const bin = await NODE["20.19"]();
  const older = await installed("jest-29", { bin, type: "commonjs", manager: "pnpm" });
  older.copy("projects/commonjs");
  const recipes = [COMMONJS, recipe("Jest"), recipe("With jsdom")].map(({ files, script }) => ({
    files,
    script: script.replace("npm install", "pnpm add").replace(/(?<= )(@types\/)?jest\S*/g, "$&@29"),
  }));
  await older.follow(...recipes);
  await older.sh(`node -e '
    const { TestEnvironment } = require("jest-environment-jsdom");
    const jsdom = new TestEnvironment({ projectConfig: { testEnvironmentOptions: {} } }, { console });
    require("node:assert").equal(jsdom.global.AbortSignal.any, undefined);'`);
  await jestPasses(older);
});

/** A project with the tools of a page. */
export const page = shared(async () => {
  const made = await installed("page", { bin: await NODE[26]() });
  made.copy("projects/page");
  made.write("pricing.ts", COMMONJS.files["pricing.ts"]);
  await made.follow(
    recipe("Vitest"),
    recipe("With a bundler", "docs/browser.md"),
    recipe("Cloudflare's workerd", "docs/runtimes.md"),
  );
  await made.install("nats.ws@1", "@nats-io/jetstream@3.4");
  return made;
});

test("Vitest runs the manual's test and the steps, with and without jsdom", async () => {
  const { sh, write } = await page();
  const steps = new URL("projects/commonjs/steps.spec.ts", import.meta.url);
  write("steps.spec.ts", `import { expect, test } from "vitest";\n${Deno.readTextFileSync(steps)}`);
  for (const environment of ["node", "jsdom"]) {
    assert.match(await sh(`npx vitest run --environment ${environment}`), /Files +2 passed \(2\)/);
  }
});

test("the page and the worker compile with a bundler's settings", async () => {
  await (await page()).sh(`${(await compilers()).tsc7}`);
});

inBrowsers("Vite serves the manual's page, and builds it", async (browser, t) => {
  const { dir, env, sh } = await page();
  await using server = await startServer();
  const variables = { VITE_NATS_URL: server.wsUrl };
  await sh("npx vite build", variables);

  for (const mode of ["dev", "preview"]) {
    await t.step(mode, async () => {
      using reserved = reservePort();
      const address = ["--host", "127.0.0.1", "--port", `${reserved.port}`, "--strictPort"];
      await using vite = launchProgram(`${dir}/node_modules/.bin/vite`, {
        args: [mode, ...address],
        cwd: dir,
        env: { ...env, ...variables },
      });
      await vite.prints(/Local:/);
      const tab = await browser.newPage();
      await tab.goto(`http://127.0.0.1:${reserved.port}/`, { timeout: 120_000 });
      await tab.getByText("750").waitFor({ timeout: 120_000 });
      await tab.close();
    });
  }
});

test("workerd runs the manual's worker", async () => {
  const { dir, env, sh } = await page();
  await using nats = await setUp();
  const pricing = new Pipeline(json<{ qty: number }>(), map(({ qty }) => qty * 250));
  await using _runner = serve(nats.nc, pricing, { subject: "price" });
  await nats.nc.flush();

  // The program itself, because the script in `.bin` would leave it running when it is killed.
  const program = (await sh(`node -p 'require("workerd").default'`)).trim();
  using reserved = reservePort();
  await using workerd = launchProgram(program, {
    args: ["serve", "workerd.capnp", `--socket-addr=http=127.0.0.1:${reserved.port}`, "--verbose"],
    cwd: dir,
    env: { ...env, NATS_URL: nats.server.wsUrl },
  });
  const post = (body: string) =>
    fetch(`http://127.0.0.1:${reserved.port}/`, { method: "POST", body });
  let first: Response | undefined;
  await workerd.waitFor(async () => first = await post(`{"qty":3}`).catch(() => undefined));
  assert.equal(await first!.text(), "750", workerd.output.stderr);
  assert.equal(await (await post(`{"qty":4}`)).text(), "1000");
});
