// A shared `rateLimit` of 1,000 a second, under the production set-up, over four processes at
// different distances that each want more.

import { fileURLToPath } from "node:url";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { MutableMsg } from "@msgpipe/msgpipe";
import { rateLimit } from "@msgpipe/msgpipe/steps";
import { output } from "../scripts/commands.ts";
import { replicating, startProduction } from "../scripts/production.ts";
import { table, verdict } from "./measure.ts";

const LIMIT = 1000;
const PROCESSES = 4;
const SECONDS = 10;

/** One process. It prints the time at which each message passed. */
async function pass(url: string, name: string, concurrency: number, endAt: number): Promise<void> {
  await using nc = await connect({ servers: url });
  const store = await new Kvm(nc).open("limits");
  const limited = rateLimit({ limit: LIMIT, perMs: 1000, store, name });
  const times: number[] = [];
  await Promise.all(Array.from({ length: concurrency }, async () => {
    while (Date.now() < endAt) await limited(new MutableMsg()).then(() => times.push(Date.now()));
  }));
  console.log(JSON.stringify(times));
}

async function measure(url: string, concurrency: number): Promise<void> {
  const endAt = Date.now() + (SECONDS + 2) * 1000;
  const args = [url, `api${concurrency}`, `${concurrency}`, `${endAt}`];
  const printed = await Promise.all(Array.from(
    { length: PROCESSES },
    () => output(Deno.execPath(), ["run", "-A", fileURLToPath(import.meta.url), ...args]),
  ));
  const byProcess = printed.map((text): number[] => JSON.parse(text));
  const times = byProcess.flat().sort((a, b) => a - b);
  let most = 0;
  for (let first = 0, last = 0; last < times.length; last++) {
    while (times[last] - times[first] >= 1000) first++;
    most = Math.max(most, last - first + 1);
  }
  // Messages pass in a burst each second, so the mean is taken over a whole number of limits.
  const count = (Math.floor(times.length / LIMIT) - 2) * LIMIT;
  const mean = count / (times[LIMIT + count] - times[LIMIT]) * 1000;
  const title = `${PROCESSES} processes, ${concurrency} at once in each`;
  table(title, { "mean": mean, "most in any second": most }, "msg/s");
  verdict("most", most / LIMIT, { atMost: 1 });
  verdict("mean", mean / LIMIT, { atLeast: 0.9 });
  const least = Math.min(...byProcess.map(({ length }) => length));
  verdict("the smallest share, against an equal one", least * PROCESSES / times.length, {
    atLeast: 0.5,
  });
}

if (Deno.args.length === 4) {
  await pass(Deno.args[0], Deno.args[1], Number(Deno.args[2]), Number(Deno.args[3]));
} else {
  await using server = await startProduction();
  await using nc = replicating(await connect({ servers: server.url }));
  await new Kvm(nc).create("limits");
  for (const concurrency of [64, 1]) await measure(server.url, concurrency);
}
