// The services of docs/runtimes.md, each in a new project, started by the page's own commands.

import assert from "node:assert/strict";
import { dirname } from "node:path";
import { reservePort } from "../../scripts/commands.ts";
import { setUp } from "../support/nats.ts";
import { launchProgram } from "../support/program.ts";
import { README, recipe } from "./manual.ts";
import { test } from "./side_by_side.ts";
import { clone, installed, type Project, project } from "./support.ts";
import { bun, NODE } from "./tools.ts";

const section = (heading: string) => recipe(heading, "docs/runtimes.md");
const PIPELINE = section("The pipeline");

/** Follows a section, whose last command starts the service. Calls it, and stops it with SIGTERM. */
async function serves(heading: string, reader: Project, start?: string): Promise<number> {
  const { files, script } = section(heading);
  const commands = script.trim().split("\n");
  await reader.follow(PIPELINE, { files, script: commands.slice(0, -1).join("\n") });

  await using nats = await setUp();
  using http = reservePort();
  await using service = launchProgram("sh", {
    args: ["-c", `exec ${start ?? commands.at(-1)}`],
    cwd: reader.dir,
    env: { ...reader.env, NATS_URL: nats.server.url, PORT: `${http.port}` },
  });
  let reply: string | undefined;
  await service.waitFor(async () => {
    const asked = nats.nc.request("price", `{"qty":3}`, { timeout: 30_000 });
    return reply = await asked.then((msg) => msg.string(), () => undefined);
  });
  assert.equal(reply, "750");
  if (files["main.ts"].includes("app.fetch")) {
    const health = await fetch(`http://127.0.0.1:${http.port}/readyz`);
    assert.equal((await health.json()).ready, true);
  }
  const code = await service.interrupt("SIGTERM");
  assert.match(service.output.stdout, /Stopped after 1 requests/, service.output.stderr);
  return code;
}

test("the manual's service runs on Deno", async () => {
  await clone();
  const reader = project("service-deno", { type: null });
  await reader.sh(README.deno);
  assert.equal(await serves("Deno", reader), 0);
  await reader.sh("deno check main.ts");
});

test("the manual's service runs on Node 26, and with tsx on Node 20", async () => {
  const newest = await installed("service-26", { bin: await NODE[26](), type: "commonjs" });
  assert.equal(await serves("Node", newest), 0);
  const older = await installed("service-20", { bin: await NODE["20.19"](), type: "commonjs" });
  await older.install("tsx@4");
  assert.equal(await serves("Node", older, "node --import tsx main.ts"), 0);
});

test("the manual's service runs on Bun", async () => {
  const reader = await installed("service-bun", { bin: dirname(await bun()) });
  assert.equal(await serves("Bun", reader), 0);
});

test("the manual's service runs in NestJS", async () => {
  const reader = await installed("service-nest", { bin: await NODE["20.19"](), type: "commonjs" });
  // After its shutdown hooks, Nest sends itself the signal again.
  assert.equal(await serves("NestJS", reader), 128 + 15);
});
