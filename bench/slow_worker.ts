// A worker process whose step takes 10 ms.

import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { json, map, tap } from "@msgpipe/msgpipe/steps";
import { EDITS, type Order } from "./orders.ts";

const nc = await connect({ servers: Deno.env.get("NATS_URL") });
const wait = tap((_: Order) => new Promise((resolve) => setTimeout(resolve, 10)));
const pipeline = new Pipeline(json<Order>(), map(EDITS[0]), wait, persist(nc, "out"));
await consume(nc, pipeline, { stream: "IN", consumer: "c", deadLetter: false });
