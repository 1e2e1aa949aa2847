/** Reads a stream's history with `follow`, beside the client's ordered consumer. */

import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { follow } from "@msgpipe/msgpipe/jetstream";
import { json } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, perSecond, race, table } from "./measure.ts";
import { ORDER_SMALL } from "./orders.ts";

const COUNT = 30_000;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
await (await jetstreamManager(nc)).streams.add({ name: "IN", subjects: ["in"] });
for (let i = 1; i <= COUNT; i++) {
  if (i % 2000) nc.publish("in", ORDER_SMALL);
  else await nc.request("in", ORDER_SMALL, { timeout: 60_000 });
}

async function byHand(): Promise<void> {
  const consumer = await jetstream(nc).consumers.get("IN");
  for await (const msg of await consumer.consume({ max_messages: 50 })) {
    msg.json();
    if (msg.seq === COUNT) break;
  }
  await consumer.delete();
}

async function withFollow(): Promise<void> {
  await using follower = await follow(nc, new Pipeline(json()), { stream: "IN" });
  await follower.caughtUp;
  if (follower.stats.ok !== COUNT) throw new Error(`${follower.stats.ok} of ${COUNT} were read`);
}

const nanos = await race({
  "the client's ordered consumer": () => nanosEach(COUNT, byHand),
  follow: () => nanosEach(COUNT, withFollow),
}, 5);
table("A stream's history, 50 messages ahead", perSecond(nanos), "msg/s");
