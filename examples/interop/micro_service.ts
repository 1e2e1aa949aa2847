// A NATS micro service whose endpoints are pipelines.

import process from "node:process";
import { Svcm } from "@nats-io/services";
import { connect } from "@nats-io/transport-node";
import { z } from "zod";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { type Endpoint, endpoint } from "@msgpipe/msgpipe/run";
import { json, map, maxBytes, request, setHeader } from "@msgpipe/msgpipe/steps";

const { NATS_URL = "nats://127.0.0.1:4222" } = process.env;
const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });

const CENTS = new Map([["tea", 250], ["cake", 400]]);
const quote = new Pipeline(
  maxBytes(1024),
  json(z.object({ item: z.string(), qty: z.int().positive() })),
  map((order) => {
    const price = CENTS.get(order.item);
    if (price === undefined) throw new Rejected(404, `${order.item} is not for sale`);
    return { ...order, cents: order.qty * price };
  }),
  setHeader("Currency", "EUR"),
);
const buy = quote.pipe(request(nc, "payments.charge"));

const endpoints: Record<string, Endpoint> = {
  quote: endpoint(nc, quote),
  buy: endpoint(nc, buy, { concurrency: 32 }),
};

// The cast is needed only while @nats-io/services is built on an older nats-core than the client.
const service = await new Svcm(nc as never).add({
  name: "shop",
  version: "1.0.0",
  // The service counts requests, but cannot see how a pipeline ends. The runner's counts can.
  statsHandler: ({ subject }) => Promise.resolve(endpoints[subject.split(".")[1]].stats),
});
const shop = service.addGroup("shop");
for (const [name, { handler }] of Object.entries(endpoints)) shop.addEndpoint(name, handler);

for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => service.stop());
await nc.flush();
console.log("Serving shop.quote and shop.buy");

const failure = await service.stopped;
await Promise.all(Object.values(endpoints).map((runner) => runner.stop()));
await nc.close();
if (failure) throw failure;
