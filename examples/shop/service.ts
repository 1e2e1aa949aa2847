// Sells what the page asks for, stores each sale in a stream, and gives advice word by word.

import { setTimeout as sleep } from "node:timers/promises";
import { jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { implement } from "@msgpipe/msgpipe/contract";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Runner, serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
import { shop } from "./contract.ts";

/** How fast the advice comes. */
export const pace = { wordMs: 150 };

/** Stands in for a language model. */
async function* advise(item: string, signal: AbortSignal): AsyncGenerator<string> {
  const advice = `Keep ${item} in a cool, dry place, out of the sun and away from strong smells. ` +
    "Buy a little at a time, and close the packet well. It is best shared, and best within a month.";
  for (const word of advice.split(" ")) {
    await sleep(pace.wordMs, undefined, { signal });
    yield `${word} `;
  }
}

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
    "shop.advise": map((item, msg) => advise(item, msg.signal)),
  });
  // Each streamed answer holds a slot for as long as it lasts.
  return serve(nc, handlers, {
    subject: shop.subjects,
    queue: "shop",
    concurrency: 100,
    maxWaitMs: 1000,
  });
}
