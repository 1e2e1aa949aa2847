// The list of sales: the stream's history, and then each new sale.

import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import { follow } from "@msgpipe/msgpipe/jetstream";
import { json, tap } from "@msgpipe/msgpipe/steps";
import { Sale } from "./contract.ts";

const MAX_SALES_SHOWN = 20;

export async function followSales(nc: NatsConnection): Promise<void> {
  const list = document.querySelector("#sales")!;
  const state = document.querySelector("#sales-state")!;
  const showSale = new Pipeline(
    json(Sale),
    tap(({ qty, item, region, cents }) => {
      const row = document.createElement("li");
      row.textContent = `${qty} × ${item} in ${region}, ${(cents / 100).toFixed(2)}`;
      list.prepend(row);
      list.children[MAX_SALES_SHOWN]?.remove();
    }),
  );

  // A follower survives a reconnect. Its start can fail, as when the stream is not there yet.
  while (!nc.isClosed()) {
    try {
      list.replaceChildren();
      const follower = await follow(nc, showSale, { stream: "SALES" });
      await follower.caughtUp;
      state.textContent = "The latest sales, newest first.";
      await follower.done;
    } catch (error) {
      console.warn(error);
      state.textContent = "The sales cannot be loaded at the moment.";
      await new Promise((resolve) => setTimeout(resolve, 1000));
    }
  }
}
