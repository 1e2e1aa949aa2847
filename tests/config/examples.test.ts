import assert from "node:assert/strict";
import type { NatsConnection } from "@nats-io/nats-core";
import { serve } from "@msgpipe/msgpipe/run";
import { checkPipeline } from "../../src/config/load.ts";
import { failureOf, message } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

const read = (name: string) =>
  Deno.readFile(new URL(`../../examples/pipelines/${name}`, import.meta.url));

/** Serves the example on the subject `job`. */
async function start(nc: NatsConnection, name: string) {
  const { pipeline, warnings } = await checkPipeline(await read(name), { nc });
  assert.deepEqual(warnings, []);
  const runner = serve(nc, pipeline, { subject: "job", onError() {} });
  return {
    /** The answer, or the code of the error reply. */
    async ask(value: unknown) {
      const reply = await nc.request("job", JSON.stringify(value), { timeout: 30_000 });
      return reply.headers?.get("Nats-Service-Error-Code") || reply.json();
    },
    [Symbol.asyncDispose]: async () => void await runner.stop(),
  };
}

Deno.test("enrich_order.yaml adds the customer to an order", async () => {
  await using nats = await setUp();
  const customers: Record<string, object> = {
    "customers.7": { name: "Ana", tier: "gold", iban: "private" },
    "customers.8": { name: "Bo", tier: "plain", blocked: true },
  };
  nats.nc.subscribe("customers.*", {
    callback: (_, msg) => void msg.respond(JSON.stringify(customers[msg.subject])),
  });
  await using job = await start(nats.nc, "enrich_order.yaml");
  const customer = { name: "Ana", tier: "gold" };
  for (const [amount, discount] of [[120, 0.1], [99, 0]]) {
    const answer = await job.ask({ id: "a", customerId: 7, amount });
    assert.deepEqual(answer, { id: "a", amount, discount, customer });
  }
  assert.equal(await job.ask({ id: "b", customerId: 8, amount: 1 }), "403");
  assert.equal(await job.ask({ id: "c", customerId: 7, total: 120 }), "400");
});

Deno.test("order_total.yaml adds up any number of items", async () => {
  await using nats = await setUp();
  await using job = await start(nats.nc, "order_total.yaml");
  const items = [{ sku: "a", qty: "3", price: "0.10" }, { sku: "b", qty: 2, price: 19.99 }];
  const amounts = [{ sku: "a", qty: 3, amount: 0.3 }, { sku: "b", qty: 2, amount: 39.98 }];
  for (const [count, total] of [0, 0.3, 40.28].entries()) {
    const answer = await job.ask({ id: 1, items: items.slice(0, count) });
    assert.deepEqual(answer, { id: 1, items: amounts.slice(0, count), total });
  }
  assert.equal(await job.ask({ id: 1, items: [{ sku: "a", qty: 1 }] }), "400");
});

Deno.test("clean_cells.yaml cleans the rows of payments.csv, and reports the bad ones", async () => {
  await using nats = await setUp();
  const [clean, refused] = ["payments.clean", "payments.refused"].map(nats.collect);
  await using _job = await start(nats.nc, "clean_cells.yaml");
  await nats.nc.request("job", await read("payments.csv"), { timeout: 30_000 });
  assert.deepEqual(clean.map((msg) => msg.json()), [
    { email: "ana@example.com", country: "PT", amount: 1250, paidAt: "2024-01-31T09:30:00.000Z" },
    { email: "bo@example.com", country: "SE", amount: 15, paidAt: null },
    { email: "cy@example.com", country: null, amount: null, paidAt: "2024-02-01T09:30:00.000Z" },
    { email: "flo@example.com", country: "FR", amount: 7.5, paidAt: null },
  ]);
  const [short, word] = refused.map((msg) => msg.json<{ error: string; line: number }>());
  assert.deepEqual([refused.length, short.line, word.line], [2, 5, 6]);
  assert.match(short.error, /2 cells/);
  assert.match(word.error, /amount is "ten"/);
});

Deno.test("clean_cells.yaml refuses a row that it would misread", async () => {
  await using nats = await setUp();
  const [clean, refused] = ["payments.clean", "payments.refused"].map(nats.collect);
  await using _job = await start(nats.nc, "clean_cells.yaml");
  const header = "Email,Country,Amount,Paid\n";
  const files: [string, RegExp][] = [
    ["email,country,amount,paid\nal@example.com,pt,5,1706693400", /required property "Email"/],
    ["Email,Amount,Paid\nal@example.com,5,1706693400", /required property "Country"/],
    [`${header}al@example.com,pt,5,1706693400000`, /Paid: /],
    [`${header}al@example.com,pt,5,1.70669E+09`, /Paid: /],
    [`${header}pt,al@example.com,5,1706693400`, /email: .*country: /],
  ];
  for (const [file, cause] of files) {
    await nats.nc.request("job", file, { timeout: 30_000 });
    assert.match(refused.pop()!.json<{ error: string }>().error, cause);
  }
  assert.deepEqual(clean, []);
});

Deno.test("orders.yaml publishes an order by its region, in lower case only", async () => {
  await using nats = await setUp();
  const published = nats.collect("out.*");
  const options = { nc: nats.nc, vars: { OUT: "out" } };
  const { pipeline } = await checkPipeline(await read("orders.yaml"), options);
  const order = (region: string) =>
    pipeline.transform(message(JSON.stringify({ id: "a", region, qty: 1 })));
  assert.match((await failureOf(order("EU"))).message, /^region: /);
  await order("eu");
  await nats.nc.flush();
  assert.deepEqual(published.map(({ subject }) => subject), ["out.eu"]);
});
