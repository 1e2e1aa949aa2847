// Sells what the page asks for, stores each sale in a stream, and gives advice word by word.

import { setTimeout as sleep } from "node:timers/promises";
import { jetstreamManager } from "@nats-io/jetstream";
import { nanos, type NatsConnection } from "@nats-io/nats-core";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { implement } from "@msgpipe/msgpipe/contract";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Runner, serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
import { shop } from "./contract.ts";

const DAY_MS = 24 * 3_600_000;

/** Stands in for a stock system. */
const IN_STOCK = 10;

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
  await jsm.streams.add({
    name: "SALES",
    subjects: ["sales"],
    max_age: nanos(DAY_MS),
    // How long the stream remembers an order's id. A person may retry after the default, 2 minutes.
    duplicate_window: nanos(DAY_MS),
  });

  const handlers = implement(shop, {
    "shop.buy": new Pipeline(
      // This runs again for a repeated order. To charge a card or take from a stock, use `once`.
      map((order) => {
        if (order.qty > IN_STOCK) {
          throw new Rejected(409, "out of stock", { details: { inStock: IN_STOCK } });
        }
        return { ...order, cents: order.qty * 250 };
      }),
      // The stream ignores an id that it has stored, and the caller gets the same reply again.
      persist(nc, "sales", { id: (sale) => sale.id }),
    ),
    "shop.advise": map(({ about }, msg) => advise(about, msg.signal)),
  });
  // Each streamed answer holds a slot for as long as it lasts.
  return serve(nc, handlers, {
    subject: shop.subjects,
    queue: "shop",
    concurrency: 100,
    maxWaitMs: 1000,
  });
}
