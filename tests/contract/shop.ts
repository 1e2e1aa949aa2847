import { z } from "zod";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { contract, implement } from "@msgpipe/msgpipe/contract";
import { map, tap } from "@msgpipe/msgpipe/steps";

export const Order = z.object({ item: z.string(), qty: z.number().positive().default(1) });

export const shop = contract({
  "shop.:region.price": {
    input: Order,
    output: z.object({ region: z.string(), cents: z.number() }),
    errors: { 409: "out of stock" },
  },
  "shop.reset": { output: null },
  "shop.sold": { input: Order },
});

export const EU = { params: { region: "eu" } };

/** The shop's service, and what it has sold. The item says how its price goes wrong. */
export function shopService() {
  const sold: string[] = [];
  const handlers = implement(shop, {
    "shop.:region.price": map(function price({ item, qty }, msg) {
      if (item === "gone") throw new Rejected(409, "out of stock");
      const cents = item === "broken" ? NaN : qty * 250;
      return { region: msg.context.params.region, cents, margin: "secret" };
    }),
    "shop.reset": map(() => sold.splice(0)),
    "shop.sold": tap(({ item }) => sold.push(item)),
  });
  return { sold, pipeline: new Pipeline(handlers) };
}
