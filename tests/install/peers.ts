// The packages that come with it, and the versions of them that it works with.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { startServer } from "../../scripts/nats_server.ts";
import { failureOf } from "../support/basics.ts";
import { addPrograms, app, BIN, CLIENT, commandWorks, PEERS, STEPS, worksOn } from "./checks.ts";
import { recipe } from "./manual.ts";
import { test } from "./side_by_side.ts";
import { type Project, project, ROOT, tarball } from "./support.ts";
import { compilers, NODE } from "./tools.ts";

const STRICT = "--strict --module nodenext --target es2022 --types node --skipLibCheck";

/** Compiles and runs the manual's program and a longer one, with `nats` 2 and with `nats.ws`. */
async function olderClientsWork({ sh, write }: Project): Promise<void> {
  const programs = {
    manual: recipe("`nats` 2 and `nats.ws`").files["older_client.ts"],
    longer: Deno.readTextFileSync(`${ROOT}tests/install/projects/older_client/longer.ts`),
  };
  for (const [name, code] of Object.entries(programs)) {
    for (const client of ["nats", "nats.ws"]) {
      write(`older/${name}_${client}.ts`, code.replace(`from "nats"`, `from "${client}"`));
    }
  }
  const { tsc5, tsc7 } = await compilers();
  await sh(`${tsc5} ${STRICT} --noEmit older/*.ts; ${tsc7} ${STRICT} older/*.ts`);

  // nats.ws needs a `WebSocket`, which Node 20 lacks.
  const node = `${await NODE[26]()}/node`;
  for (const client of ["nats", "nats.ws"]) {
    await using server = await startServer();
    const env = { NATS_URL: client === "nats" ? server.url : server.wsUrl };
    assert.equal(await sh(`${node} older/manual_${client}.js`, env), "yes\nyes\n");
    assert.equal(await sh(`${node} older/longer_${client}.js`, env), "42 42 mine 1\n");
  }
}

test("nats 2 and nats.ws compile and run beside nats-core 3.4", async () => {
  await olderClientsWork(await app());
});

test("with its own nats-core 3.5, it compiles and runs with nats 2, nats.ws and 3.4", async () => {
  const two = project("two-copies");
  const others = [...CLIENT, ...PEERS, "nats@2", "nats.ws@1", "@types/node@20"];
  await two.install(await tarball(), "@nats-io/nats-core@3.5", ...others);
  assert.ok(existsSync(`${two.dir}/node_modules/@nats-io/transport-node/node_modules/@nats-io`));
  addPrograms(two);
  await two.sh(`${(await compilers()).tsc7} ${STRICT} --noEmit every_subpath.ts`);
  await worksOn("node", two);
  await olderClientsWork(two);
});

test("it works with the oldest and the newest NATS packages that npm may install", async (t) => {
  const { peerDependencies } = JSON.parse(Deno.readTextFileSync(`${ROOT}/package.json`));
  const ranges = Object.entries(peerDependencies).map((entry) => entry.join("@"))
    .filter((range) => range.startsWith("@nats-io/"));
  const ends = { oldest: ranges.map((range) => range.replace("^", "")), newest: ranges };
  for (const [end, packages] of Object.entries(ends)) {
    await t.step(end, async () => {
      const user = project(end);
      await user.install(await tarball(), ...packages, ...PEERS);
      await worksOn("node", user);
      await commandWorks(user, `${user.dir}/${BIN}`);
    });
  }
});

test("installing it brings in only nats-core and its dependencies", async (t) => {
  async function alone(name: string, spec: string) {
    const made = project(name);
    await made.install(spec);
    return { ...made, packages: Object.keys(JSON.parse(made.read("package-lock.json")).packages) };
  }
  const bare = await alone("bare", await tarball());
  const client = await alone("client", "@nats-io/nats-core");
  assert.deepEqual(
    bare.packages.sort(),
    [...client.packages, "node_modules/@msgpipe/msgpipe"].sort(),
  );

  await t.step("a missing optional peer is named only when a file needs it", async () => {
    const printed = await bare.sh(`node --input-type=module -e '
      for (const subpath of ["", "/steps", "/run", "/contract", "/observe", "/testing"]) {
        await import("@msgpipe/msgpipe" + subpath);
      }
      const { loadPipeline } = await import("@msgpipe/msgpipe/config");
      await loadPipeline({ steps: ["json"] });
      await loadPipeline("steps: [json]").catch((error) => console.log(error.message));'`);
    assert.match(printed, /install the package "yaml"/);
  });

  await t.step("the command prints the line that installs what it lacks", async () => {
    await using server = await startServer();
    const msgpipe = (...args: string[]) =>
      bare.sh([BIN, ...args].join(" "), { NATS_URL: server.url });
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
