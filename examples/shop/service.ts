// Sells what the page asks for, and stores each sale in a stream.

import { jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { implement } from "@msgpipe/msgpipe/contract";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Runner, serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
import { shop } from "./contract.ts";

export async function startService(nc: NatsConnection): Promise<Runner> {
  const jsm = await jetstreamManager(nc);
  await jsm.streams.add({ name: "SALES", subjects: ["sales"], max_msgs: 1000 });

  const handlers = implement(shop, {
    "shop.:region.buy": new Pipeline(
      map((order, msg) => {
        if (order.qty > 10) throw new Rejected(409, `only 10 of ${order.item} are in stock`);
        return { ...order, region: msg.context.params.region, cents: order.qty * 250 };
      }),
      persist(nc, "sales"),
    ),
  });
  return serve(nc, handlers, { subject: shop.subjects, queue: "shop", maxWaitMs: 1000 });
}
