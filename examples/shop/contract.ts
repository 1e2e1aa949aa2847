// What the page and the service both import.

import { z } from "zod";
import { contract } from "@msgpipe/msgpipe/contract";

const Order = z.object({ item: z.string().min(1).max(40), qty: z.number().int().min(1) });

export const Sale = Order.extend({ region: z.string(), cents: z.number() });

export const shop = contract({
  "shop.:region.buy": {
    input: Order,
    output: z.object({ cents: z.number() }),
    errors: { 409: "out of stock" },
  },
  "shop.advise": { input: Order.shape.item, yields: z.string() },
});
