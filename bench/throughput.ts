/** The runners against hand-written loops. It runs on any runtime, with the server in NATS_URL. */

import process from "node:process";
import type { NatsConnection } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map } from "@msgpipe/msgpipe/steps";
import { ask } from "./ask.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { EDITS, type Order } from "./orders.ts";
import { msgpipe, raw, type Relay, tuned, usual } from "./relays.ts";
import { fillStream } from "./streams.ts";

const servers = process.env.NATS_URL;
const runtime = process.versions.deno ? "Deno" : "Node";
const COUNT = 40_000;
const REQUESTS = 10_000;
const client = await connect({ servers });
const perSecond = <K extends string>(nanos: Record<K, number>) =>
  Object.fromEntries(
    Object.entries<number>(nanos).map(([name, each]) => [name, 1e9 / each]),
  ) as Record<K, number>;

const streams = await fillStream(client, COUNT);
const relaying = (relay: Relay, count = COUNT) => async () => {
  await streams.reset();
  const nc = await connect({ servers, noAsyncTraces: relay !== usual });
  const cost = await nanosEach(count, () => relay(nc, count).then(() => nc.flush()));
  await nc.close();
  if (await streams.written() !== count) throw new Error("the relay lost or doubled messages");
  return cost;
};
const relayed = perSecond(
  await race({
    "await each publish": relaying(usual, COUNT / 10),
    "tuned by hand": relaying(tuned),
    "consume and persist": relaying(msgpipe),
    "raw protocol calls": relaying(raw),
  }, 7),
);
const ours = relayed["consume and persist"];
table(`Stream in, edit the JSON, confirmed write, ack (${runtime})`, relayed, "a second");
verdict("against tuned", ours / relayed["tuned by hand"], { atLeast: 1.7 });
verdict("against await each", ours / relayed["await each publish"], { atLeast: 6 });
verdict("share of raw", ours / relayed["raw protocol calls"], { atLeast: 0.9 });

const service: NatsConnection = await connect({ servers });
service.subscribe("bare", {
  callback: (_, m) => void m.respond(JSON.stringify(EDITS[0](m.json()))),
});
const runner = serve(service, new Pipeline(json<Order>(), map(EDITS[0])), { subject: "served" });
await service.flush();
const served = perSecond(
  await race({
    "a bare callback": () => nanosEach(REQUESTS, () => ask(client, "bare", REQUESTS)),
    "serve": () => nanosEach(REQUESTS, () => ask(client, "served", REQUESTS)),
  }, 61),
);
table(`Request, edit the JSON, reply (${runtime})`, served, "a second");
verdict("serve", served.serve / served["a bare callback"], { atLeast: 0.9 });

await runner.stop();
await Promise.all([service.close(), client.close()]);
