import assert from "node:assert/strict";
import type { Msg } from "@nats-io/nats-core";
import { Svcm } from "@nats-io/services";
import { headersOf } from "../../../tests/support/basics.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { start, STOP_SIGNALS } from "./support/program.ts";

async function setUpShop() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const shop = stack.use(await start(["micro_service.ts"], { NATS_URL: nats.server.url }));
  const ask = (name: string, order: unknown) =>
    nats.nc.request(`shop.${name}`, JSON.stringify(order), {
      timeout: 30_000,
      headers: headersOf({ Authorization: "private" }),
    });
  return Object.assign(stack.move(), {
    nats,
    shop,
    ask,
    client: new Svcm(nats.nc as never).client(),
  });
}

const errorOf = ({ headers }: Msg) =>
  `${headers?.get("Nats-Service-Error-Code")} ${headers?.get("Nats-Service-Error")}`;

Deno.test("the service can be discovered, and replies with only the headers that steps set", async () => {
  await using t = await setUpShop();
  const [info] = await Array.fromAsync(await t.client.info("shop"));
  assert.deepEqual(info.endpoints.map(({ subject }) => subject), ["shop.quote", "shop.buy"]);
  const reply = await t.ask("quote", { item: "tea", qty: 3 });
  assert.deepEqual(reply.json(), { item: "tea", qty: 3, cents: 750 });
  assert.deepEqual([...reply.headers!], [["Currency", ["EUR"]]]);
});

Deno.test("failures come back as service errors, and show in the service's stats", async () => {
  await using t = await setUpShop();
  assert.match(errorOf(await t.ask("quote", { item: "tea", qty: 0 })), /^400 qty: /);
  assert.equal(
    errorOf(await t.ask("quote", { item: "a\r\nb", qty: 1 })),
    "404 a b is not for sale",
  );
  assert.equal(errorOf(await t.ask("buy", { item: "tea", qty: 1 })), "500 internal error");
  await t.shop.prints(/payments\.charge/);
  await t.ask("quote", { item: "tea", qty: 1 });

  const [stats] = await Array.fromAsync(await t.client.stats("shop"));
  const counts = stats.endpoints!.map(({ name, num_requests, data }) => {
    const { ok, failed } = data as Record<string, number>;
    return { name, num_requests, ok, failed };
  });
  assert.deepEqual(counts, [
    { name: "quote", num_requests: 3, ok: 1, failed: 2 },
    { name: "buy", num_requests: 1, ok: 0, failed: 1 },
  ]);
});

for (const signal of STOP_SIGNALS) {
  Deno.test(`${signal} takes the service off the network, and answers the request in hand`, async () => {
    await using t = await setUpShop();
    const charges = t.nats.collect("payments.charge");
    const reply = t.ask("buy", { item: "cake", qty: 2 });
    await t.shop.waitFor(() => charges.length === 1);
    const exit = t.shop.interrupt(signal);
    await t.shop.waitFor(() => t.nats.nc.request("$SRV.PING.shop").then(() => false, () => true));

    charges[0].respond(JSON.stringify({ paid: charges[0].json<{ cents: number }>().cents }));
    assert.deepEqual((await reply).json(), { paid: 800 });
    assert.equal(await exit, 0);
  });
}
