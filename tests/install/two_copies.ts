// The command where the transport has a nats-core of its own, as npm and JSR may resolve it.

import assert from "node:assert/strict";
import root from "../../deno.json" with { type: "json" };
import { output } from "../../scripts/commands.ts";
import { setUp } from "../support/nats.ts";
import { commandFor, pathOf } from "../cli/support.ts";
import { test } from "./side_by_side.ts";

test("with two copies of nats-core the command type-checks, and has the same exit codes", async () => {
  await using t = await setUp({
    config: `accounts {
      WITH { jetstream: enabled, users: [
        { user: all, password: p }
        { user: few, password: p, permissions: { publish: "nothing" } }
      ] }
      WITHOUT { users: [{ user: none, password: p }] }
    }`,
  }, { user: "all", pass: "p" });
  await t.addStream("DEAD");
  using folder = commandFor(t.server);
  const imports = {
    ...root.imports,
    "@nats-io/transport-node": "npm:@nats-io/transport-node@3.5.0",
  };
  const settings = JSON.stringify({ imports, nodeModulesDir: "none" });
  const config = `${folder.dir}/${folder.file("deno.json", settings)}`;
  await output(Deno.execPath(), ["check", "--quiet", "--config", config, pathOf("cli/main.ts")]);
  const lock = Deno.readTextFileSync(`${folder.dir}/deno.lock`);
  assert.equal(new Set(lock.match(/@nats-io\/nats-core@[\d.]+/g)).size, 2);

  using cli = commandFor(t.server, config);
  const as = (user: string, ...words: string[]) => [...words, "--user", user, "--password", "p"];
  const ls = ["dead", "ls", "DEAD"];
  await cli.ok(as("all", ...ls));
  await cli.refuses(as("all", ...ls, "--js-domain", "far"), 5, /No JetStream answered/);
  await cli.refuses(as("none", ...ls), 5, /not enabled/i);
  await cli.refuses(as("all", "dead", "ls", "NONE"), 5, /there is no stream NONE/);
  await cli.refuses(as("few", ...ls), 4, /Permissions Violation/);
  await cli.refuses(as("nobody", ...ls), 4, /Authorization Violation/);
  t.collect("mute.>");
  await t.nc.flush();
  await cli.refuses(as("all", ...ls, "--js-api-prefix", "mute", "--timeout", "2s"), 4, /timeout/);

  const run = ["run", cli.file("p.yaml", "version: 1\nsteps: [json]"), "--stream", "DEAD"];
  const consuming = [...run, "--consumer", "c", "--no-dead-letter", "--js-domain", "far"];
  await cli.refuses(as("all", ...consuming), 5, /No JetStream answered/);
  await cli.refuses(as("all", ...consuming, "--ordered", "b"), 5, /No JetStream answered/);
});
