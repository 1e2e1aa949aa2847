/** Runs `throughput.ts` on Deno and on Node, and shows how workers scale. */

import { connect } from "@nats-io/transport-node";
import { background, output } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";
import { rateOf, table, verdict } from "./measure.ts";
import { here, onDenoAndNode } from "./runtimes.ts";
import { fillStream } from "./streams.ts";

/** Returns the folder that the peer is installed in. */
async function installPeers(): Promise<string> {
  const folder = here("../.cache/peers");
  await Deno.mkdir(folder, { recursive: true });
  await Deno.copyFile(here("peers/package.json"), `${folder}/package.json`);
  await output("npm", ["update", "--no-audit", "--no-fund"], { cwd: folder });
  return folder;
}

await using server = await startServer();
const env = {
  NATS_URL: server.url,
  PEERS: Deno.env.get("PEERS") ?? await installPeers(),
};
await onDenoAndNode("throughput", env);

await using nc = await connect({ servers: server.url });
const streams = await fillStream(nc, 20_000);

async function rateWith(workers: number): Promise<number> {
  await streams.reset();
  await using stack = new AsyncDisposableStack();
  for (let i = 0; i < workers; i++) {
    stack.use(background(Deno.execPath(), { args: ["run", "-A", here("slow_worker.ts")], env }));
  }
  return await rateOf(streams.written);
}
const scaled = { "1 process": await rateWith(1), "4 processes": await rateWith(4) };
table("Workers on one consumer, with a step of 10 ms", scaled, "a second");
verdict("4 against 1", scaled["4 processes"] / scaled["1 process"], { atLeast: 3.5 });
