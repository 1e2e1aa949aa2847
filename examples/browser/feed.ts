// The demo's orders. Some are made to be dropped, to be rejected or to fail.

const ITEMS = ["tea", "cake", "coffee", "scone", "cocoa"];
const REGIONS = ["eu", "us", "eu", "jp"];

/** The subject and the payload of order number `n`. */
export function nthOrder(n: number): [subject: string, payload: string] {
  const order = {
    id: 1001 + n,
    item: ITEMS[n % ITEMS.length],
    qty: n % 11 === 4 ? -2 : 1 + n * 5 % 9,
    ...n % 7 === 2 && { test: true },
    ...n % 13 === 6 && { card: "offline" },
  };
  return [`orders.${REGIONS[n % REGIONS.length]}.new`, JSON.stringify(order)];
}
