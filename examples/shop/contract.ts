// What the page and the service both import.

import { z } from "zod";
import { contract } from "@msgpipe/msgpipe/contract";

// The page shows these messages beside its fields, so they are written for the customer.
const Item = z.string().trim().min(1, "Name an item.").max(40, "Use at most 40 characters.");

const Order = z.object({
  /** The page makes it up, and sends the same one with each attempt at this order. */
  id: z.string().regex(/^[\w-]{1,40}$/),
  item: Item,
  qty: z.int("Enter a whole number.").min(1, "Order at least 1."),
  region: z.string().trim().toLowerCase().regex(/^[a-z]{2}$/, "Enter two letters, such as eu."),
});

export const Sale = Order.extend({ cents: z.number() });

export const shop = contract({
  "shop.buy": {
    input: Order,
    output: z.object({ cents: z.number() }),
    errors: { 409: "out of stock; the details have inStock" },
  },
  "shop.advise": { input: z.object({ about: Item }), yields: z.string() },
});
