/** What observing costs, on three JSON steps and messages from a real server. */

import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { logger, metrics, observe, traces } from "@msgpipe/msgpipe/observe";
import { filter, json, map } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { receive } from "./received.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });

const COUNT = 20_000;
const order = { id: "A-1042", customer: "acme", item: "tea", qty: 3, price: 250, region: "eu" };
const payload = new TextEncoder().encode(JSON.stringify(order));
/** Holds each result, so that the engine cannot leave the work out. */
export let sink: unknown;

const plain = new Pipeline(
  json<typeof order>(),
  filter((order) => order.qty > 0),
  map((order) => ({ ...order, total: order.qty * order.price })),
);

/** Parses, checks, changes and encodes again. */
const through = (pipeline: typeof plain) => async () => {
  const messages = await receive(nc, COUNT, payload);
  return nanosEach(COUNT, async () => {
    for (const m of messages) sink = (await pipeline.transform(m)).data;
  });
};

const counted = await race({
  "plain": through(plain),
  "metrics()": through(observe(plain, metrics())),
}, 41);
table("3 JSON steps, with metrics", counted);
verdict("metrics() / plain", counted["metrics()"] / counted.plain, { atMost: 1.25 });

const others = await race({
  "plain": through(plain),
  "an end() hook": through(observe(plain, { end: (event) => sink = event })),
  "logger()": through(observe(plain, logger({ write: (line) => sink = line }))),
  "traces()": through(observe(plain, traces())),
}, 7);
table("3 JSON steps, with other observers", others);
