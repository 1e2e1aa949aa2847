/** The code in the manual, and checks of it that are the same on every runtime. */

import assert from "node:assert/strict";
import { Rejected } from "@msgpipe/msgpipe";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { freePort, output } from "../../scripts/commands.ts";
import { until } from "./basics.ts";
import { setUp } from "./nats.ts";
import { launchProgram } from "./program.ts";

const ROOT = new URL("../..", import.meta.url);
const read = (page: string) => Deno.readTextFileSync(new URL(page, ROOT));

export const GUIDES = [
  ...[...Deno.readDirSync(new URL("docs/guides", ROOT))].map(({ name }) => `docs/guides/${name}`),
  "docs/writing-steps.md",
].sort();

/** A page's blocks of TypeScript that have no file name, and so stand alone. */
export const blocksOf = (page: string) =>
  [...read(page).matchAll(/^```(?:ts|typescript)\n([^]*?)^```/gm)].map(([, code]) => code);

/** A block with a `declare` line is only a part of a program. */
export const isProgram = (block: string) => !/^declare /m.test(block);

/** A runtime, with its arguments for running a program and for running a test file. */
interface Runtime {
  name: string;
  command: string;
  run: string[];
  test: string[];
}

/**
 * Writes the guides' blocks that have a file name into `cwd`, and runs them. They import each
 * other, or need streams or a signal.
 */
export async function checkGuideFiles(t: Deno.TestContext, cwd: string, runtime: Runtime) {
  const { name, command, run, test } = runtime;
  const files = GUIDES.flatMap((page) => [...read(page).matchAll(/^```ts (\S+)\n([^]*?)^```/gm)]);
  for (const [, file, code] of files) await Deno.writeTextFile(`${cwd}/${file}`, code);
  assert.deepEqual(
    files.map(([, file]) => file).sort(),
    ["contract.ts", "edit.ts", "main.ts", "service.test.ts", "service.ts", "worker.ts"],
    "a new file of a guide needs a check here",
  );

  await using nats = await setUp();
  await nats.addStream("ORDERS");
  await nats.addStream("DEAD");
  const options = { cwd, env: { NATS_URL: nats.server.url, NO_COLOR: "1" } };

  await t.step(`${name}: the service passes its tests, and runs on a server`, async () => {
    assert.match(await output(command, [...test, "service.test.ts"], options), /3 passed|pass 3/);
    assert.match(await output(command, [...run, "main.ts"], options), /502 the carrier failed/);
  });

  await t.step(`${name}: the loop edits a dead letter`, async () => {
    await nats.js.publish("orders.new", `{"qty":"3"}`);
    const reject = tap(() => Promise.reject(new Rejected(400, "qty is no number")));
    const runner = await consume(nats.nc, reject, {
      stream: "ORDERS",
      consumer: { durable_name: "checking" },
      deadLetter: "dead.orders",
      onError() {},
    });
    await until(() => runner.stats.dead === 1);
    await runner.stop();
    await output(command, [...run, "edit.ts"], options);
    assert.deepEqual((await nats.stored("ORDERS")).at(-1)!.json(), { qty: 3 });
    assert.deepEqual(await nats.stored("DEAD"), []);
  });

  await t.step(`${name}: the worker answers its probes, and stops on SIGTERM`, async () => {
    await nats.js.publish("orders.new", "1");
    const env = { ...options.env, PORT: `${freePort()}` };
    await using worker = launchProgram(command, { args: [...run, "worker.ts"], cwd, env });
    const get = (path: string) =>
      fetch(`http://127.0.0.1:${env.PORT}/${path}`).then((reply) => reply.text(), () => "");
    await worker.waitFor(async () => /runner_ok_total\S* [1-9]/.test(await get("metrics")));
    // A client that connects and sends nothing must not keep the worker alive.
    using _silent = await Deno.connect({ hostname: "127.0.0.1", port: Number(env.PORT) });
    assert.equal(JSON.parse(await get("readyz")).ready, true);
    assert.equal(await worker.interrupt("SIGTERM"), 0);
  });
}
