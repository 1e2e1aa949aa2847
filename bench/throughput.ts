/** The runners against hand-written loops. It runs on any runtime, with the server in NATS_URL. */

import process from "node:process";
import type { NatsConnection } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map } from "@msgpipe/msgpipe/steps";
import { ask } from "./ask.ts";
import { type Contender, nanosEach, perSecond, race, table, verdict } from "./measure.ts";
import { EDITS, type Order } from "./orders.ts";
import { moleculer, moleculerName } from "./moleculer.ts";
import { msgpipe, ordered, raw, type Relay, timeRelay, tuned, usual } from "./relays.ts";
import { fillStream } from "./streams.ts";

const servers = process.env.NATS_URL;
const runtime = process.versions.deno ? "Deno" : "Node";
const COUNT = 40_000;
/** The consumer's default `max_ack_pending` allows no more than the last of these. */
const RAW_WINDOWS = [900, 1000];
const REQUESTS = 10_000;
const client = await connect({ servers });
const isNode = runtime === "Node";

let streams = await fillStream(client, COUNT);
const relaying = (relay: Relay, count = COUNT) => () =>
  timeRelay(relay, servers, streams, { count });
const rawCalls = RAW_WINDOWS.map((size) => [`raw calls, ${size} in flight`, relaying(raw(size))]);

const relayed = perSecond(
  await race({
    "await each publish": relaying(usual, COUNT / 10),
    "tuned by hand": relaying(tuned),
    ...isNode && { [moleculerName()]: relaying(moleculer) },
    ...Object.fromEntries(rawCalls),
    "consume and persist": relaying(msgpipe),
  } as Record<string, Contender>, 7),
);
const against = (name: string) => relayed["consume and persist"] / relayed[name];
table(`Stream in, edit the JSON, confirmed write, ack (${runtime})`, relayed, "a second");
verdict("against tuned", against("tuned by hand"), { atLeast: isNode ? 1.7 : 2.2 });
verdict("against await each", against("await each publish"), { atLeast: 6 });
const ofBestRaw = Math.min(...rawCalls.map(([name]) => against(name as string)));
verdict("share of raw", ofBestRaw, { atLeast: isNode ? 0.85 : 0.9 });
if (isNode) verdict("against the peer", against(moleculerName()), { atLeast: 1.4 });

streams = await fillStream(client, COUNT, { subjectOf: (n) => `in.${n % 1000}` });
const keyed = perSecond<string>(
  await race({
    "tuned by hand": relaying(tuned),
    ordered: relaying(ordered),
  } as Record<string, Contender>, 7),
);
table(`The same on 1,000 keys (${runtime})`, keyed, "a second");
verdict("ordered against tuned", keyed.ordered / keyed["tuned by hand"], { atLeast: 2.5 });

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
verdict("serve", served.serve / served["a bare callback"], { atLeast: 0.95 });

await runner.stop();
await Promise.all([service.close(), client.close()]);
