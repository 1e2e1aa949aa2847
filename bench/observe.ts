/** What observing costs, on three JSON steps and messages from a real server. */

import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { logger, metrics, observe, traces } from "@msgpipe/msgpipe/observe";
import { json, map } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { EDITS, type Order, ORDER_1KB, ORDER_SMALL } from "./orders.ts";
import { receive } from "./received.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });

const COUNT = 20_000;
/** Holds each result, so that the engine cannot leave the work out. */
export let sink: unknown;

const plain = new Pipeline(json<Order>(), map(EDITS[0]), map(EDITS[1]), map(EDITS[2]));
const through = (pipeline: typeof plain, payload = ORDER_1KB) => async () => {
  const messages = await receive(nc, COUNT, payload);
  return nanosEach(COUNT, async () => {
    for (const m of messages) sink = (await pipeline.transform(m)).data;
  });
};

for (const payload of [ORDER_1KB, ORDER_SMALL]) {
  const counted = await race({
    "plain": through(plain, payload),
    "metrics()": through(observe(plain, metrics()), payload),
  }, 21);
  table(`3 steps that edit ${payload.length} bytes of JSON, with metrics`, counted);
  verdict("metrics() / plain", counted["metrics()"] / counted.plain, { atMost: 1.25 });
}

const others = await race({
  "plain": through(plain),
  "an end() hook": through(observe(plain, { end: (event) => sink = event })),
  "logger()": through(observe(plain, logger({ write: (line) => sink = line }))),
  "traces()": through(observe(plain, traces())),
}, 5);
table(`3 steps that edit ${ORDER_1KB.length} bytes of JSON, with other observers`, others);
