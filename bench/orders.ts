/** The payloads and edits that the benchmarks share. */

export type Order = { id: string; lines: { sku: string; qty: number; cents: number }[] };

function order(lines: number): Uint8Array {
  return new TextEncoder().encode(JSON.stringify({
    id: "7f3c9a52-1b1e-4f0a-9d55-0c2f6e1a8b44",
    lines: Array.from(
      { length: lines },
      (_, i) => ({ sku: `SKU-${1000 + i}`, qty: i + 1, cents: 250 }),
    ),
  }));
}

export const ORDER_100KB = order(2400);
export const ORDER_1KB = order(24);
export const ORDER_SMALL = order(2);

export const EDITS: ((order: Order) => Order)[] = [
  (order) => ({ ...order, total: order.lines.reduce((sum, l) => sum + l.qty * l.cents, 0) }),
  (order) => ({ ...order, currency: "EUR" }),
  (order) => ({ ...order, status: "priced" }),
];
