/** Where the CPU's time goes on the main paths. It runs as a bundle, on any runtime. */

import { readFileSync } from "node:fs";
import { Session } from "node:inspector/promises";
import process from "node:process";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map } from "@msgpipe/msgpipe/steps";
import { ask } from "./ask.ts";
import { table } from "./measure.ts";
import { EDITS, type Order } from "./orders.ts";
import { msgpipe, ordered, timeRelay } from "./relays.ts";
import { fillStream } from "./streams.ts";

const COUNT = 100_000;
const runtime = process.versions.deno ? "Deno" : "Node";

/** The file that each line of the bundle came from, by the comments that the bundler leaves. */
let file = "";
const origins = readFileSync(new URL(import.meta.url), "utf8").split("\n")
  .map((line) => file = line.match(/^ *\/\/ (\S+\.[cm]?[jt]s)$/)?.[1] ?? file);

interface Frame {
  functionName: string;
  url: string;
  lineNumber: number;
}

/** `JSON.parse` and `JSON.stringify` have no frame, so their time shows in the function around them. */
function ownerOf({ functionName, url, lineNumber }: Frame): string {
  if (functionName === "(garbage collector)") return "garbage collector";
  if (!url.endsWith("profiled.mjs")) return "runtime";
  const origin = origins[lineNumber];
  if (origin.includes("@nats-io")) return "client";
  const isJson = /^(?:parseJson|get data|bytesToSend)$/.test(functionName);
  return /(?:^|\/)src\//.test(origin) && !isJson ? "msgpipe" : "JSON and the benchmark";
}

async function profile(title: string, work: () => Promise<unknown>): Promise<void> {
  await work();
  const session = new Session();
  session.connect();
  await session.post("Profiler.enable");
  await session.post("Profiler.start");
  await work();
  const { nodes } = (await session.post("Profiler.stop")).profile;
  session.disconnect();

  const busy = nodes.filter(({ callFrame }) => callFrame.functionName !== "(idle)");
  const total = busy.reduce((sum, { hitCount = 0 }) => sum + hitCount, 0);
  const shares: Record<string, number> = {};
  const ours: Record<string, number> = {};
  for (const { callFrame, hitCount = 0 } of busy) {
    const [owner, share] = [ownerOf(callFrame), 100 * hitCount / total];
    shares[owner] = (shares[owner] ?? 0) + share;
    if (owner !== "msgpipe") continue;
    const name = `${origins[callFrame.lineNumber].replace(/.*\//, "")} ${callFrame.functionName}`;
    ours[name] = (ours[name] ?? 0) + share;
  }
  const largest = (all: Record<string, number>) => Object.entries(all).sort((a, b) => b[1] - a[1]);
  table(`${title} (${runtime})`, Object.fromEntries(largest(shares)), "%");
  const top = largest(ours).slice(0, 5).map(([name, share]) => `${name} ${share.toFixed(1)}%`);
  console.log(`  most in msgpipe: ${top.join(", ")}`);
}

const servers = process.env.NATS_URL;
const [client, nc] = [await connect({ servers }), await connect({ servers })];
const pipeline = new Pipeline(json<Order>(), map(EDITS[0]));

(async () => {
  for await (const m of nc.subscribe("inline")) m.respond((await pipeline.transform(m)).data);
})();
const runner = serve(nc, pipeline, { subject: "served" });
await nc.flush();
await profile("An inline transform", () => ask(client, "inline", COUNT));
await profile("serve", () => ask(client, "served", COUNT));
await runner.stop();

const streams = await fillStream(client, COUNT);
await profile("consume and persist", () => timeRelay(msgpipe, servers, streams, { count: COUNT }));
const keyed = await fillStream(client, COUNT, { subjectOf: (n) => `in.${n % 1000}` });
await profile("The same with ordered", () => timeRelay(ordered, servers, keyed, { count: COUNT }));
await Promise.all([client.close(), nc.close()]);
