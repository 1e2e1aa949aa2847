/** Runs `throughput.ts` on Deno and on Node, and shows how workers scale. */

import { connect } from "@nats-io/transport-node";
import { background } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";
import { table, verdict } from "./measure.ts";
import { here, onDenoAndNode } from "./runtimes.ts";
import { fillStream } from "./streams.ts";

await using server = await startServer();
const env = { NATS_URL: server.url };
await onDenoAndNode("throughput", env);

await using nc = await connect({ servers: server.url });
const streams = await fillStream(nc, 20_000);
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

async function rateOf(workers: number): Promise<number> {
  await streams.reset();
  await using stack = new AsyncDisposableStack();
  for (let i = 0; i < workers; i++) {
    stack.use(background(Deno.execPath(), { args: ["run", "-A", here("slow_worker.ts")], env }));
  }
  await pause(2000);
  const [before, start] = [await streams.written(), performance.now()];
  await pause(4000);
  return (await streams.written() - before) / (performance.now() - start) * 1000;
}
const scaled = { "1 process": await rateOf(1), "4 processes": await rateOf(4) };
table("Workers on one consumer, with a step of 10 ms", scaled, "a second");
verdict("4 against 1", scaled["4 processes"] / scaled["1 process"], { atLeast: 3.5 });
