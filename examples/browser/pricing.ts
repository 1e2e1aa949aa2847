// The pipeline that the page runs. Its three slow services are stand-ins that only wait.

import * as v from "valibot";
import { Pipeline } from "@msgpipe/msgpipe";
import { filter, gather, json, map, retry, route, setHeader, tap } from "@msgpipe/msgpipe/steps";

const CENTS = { tea: 250, cake: 400, coffee: 320, scone: 280, cocoa: 300 };

const Order = v.object({
  id: v.number(),
  item: v.picklist(Object.keys(CENTS) as (keyof typeof CENTS)[]),
  qty: v.pipe(v.number(), v.integer(), v.minValue(1, "must be 1 or more")),
  note: v.optional(v.string()),
  test: v.optional(v.boolean()),
  card: v.optional(v.string()),
});
type Order = v.InferOutput<typeof Order>;
type Bill = Order & { cents: number };

function after<T>(ms: number, value: T): Promise<T> {
  return new Promise((resolve) => setTimeout(resolve, ms * (0.5 + Math.random()), value));
}

const isReal = (order: Order) => !order.test;
const toBill = ({ price, stock }: { price: Bill; stock: boolean }) => ({ ...price, stock });
const addVat = (bill: Bill) => ({ ...bill, cents: Math.round(bill.cents * 1.2) });

async function charge(bill: Bill): Promise<void> {
  await after(20, bill);
  if (bill.card === "offline") throw new Error("the card's bank did not answer");
}

export const pricing = new Pipeline(
  json(Order),
  filter(isReal),
  gather({
    stock: (order: Order) => after(8, order.qty < 9),
    discount: (order: Order) => after(14, order.qty > 5 ? 0.1 : 0),
    price: {
      needs: ["discount"],
      run: (order: Order, _msg, { discount }: { discount: number }): Bill => ({
        ...order,
        cents: Math.round(order.qty * CENTS[order.item] * (1 - discount)),
      }),
    },
  }),
  map(toBill),
  route({ "orders.eu.*": map(addVat), ">": setHeader("Tax", "none") }),
  retry(tap(charge), { attempts: 2, backoff: 40 }),
);
