// Uses every subpath, on the server that the first argument names.

import process from "node:process";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { csv } from "@msgpipe/msgpipe/csv";
import { consume, persist, redrive } from "@msgpipe/msgpipe/jetstream";
import { metrics, observe } from "@msgpipe/msgpipe/observe";
import { run, serve } from "@msgpipe/msgpipe/run";
import { json, map, provide, route, tap } from "@msgpipe/msgpipe/steps";
import { testConnection, testMsg } from "@msgpipe/msgpipe/testing";

const nc = await connect({ servers: process.argv[2] });
const jsm = await jetstreamManager(nc);
for (const name of ["in", "out", "dead"]) await jsm.streams.add({ name, subjects: [name] });
await run(csv().stream(["id;qty\n007;2\n008;0\n"]), persist(nc, "in")).done;

const checking = await loadPipeline(
  `steps:
  - json
  - convert: { qty: integer }
  - validate: { properties: { qty: { minimum: 1 } } }
  - persist: out`,
  { nc },
);
const counts = metrics();
const runner = await consume(nc, observe(checking, counts), {
  stream: "in",
  consumer: { durable_name: "check" },
  deadLetter: "dead",
  onError() {},
});
while (runner.stats.ok + runner.stats.dead < 2) await new Promise((wake) => setTimeout(wake, 5));
await runner.stop();

const pricing = new Pipeline(json<{ qty: number }>(), map(({ qty }) => qty * 250));
const stored = await jsm.streams.getMessage("out", { seq: 1 });
const { value } = await pricing.transform(testMsg({ data: stored!.data }));
// @ts-expect-error: the value is inferred as a number.
value satisfies string;

// A library's declaration file has to be able to name these types.
export const shared = [
  persist(nc, () => "out"),
  provide("a", () => 1),
  route({ ":a": tap(() => {}) }),
] as const;

const offline = testConnection();
export const echo = contract({ "echo.:word": { output: null } });
const words: string[] = [];
export const handlers = implement(echo, {
  "echo.:word": map((_, m) => words.push(m.context.params.word)),
});
const service = serve(offline, handlers, { subject: echo.subjects });
await client(offline, echo).call("echo.:word", undefined, { params: { word: "hi" } });
await service.stop();

console.log(JSON.stringify({
  stored: stored!.json(),
  cents: value,
  words,
  counts: counts.snapshot().steps[0].counts,
  redriven: (await redrive(nc, { stream: "dead" })).sent,
}));
await nc.close();
