import assert from "node:assert/strict";
import * as msgpack from "@msgpack/msgpack";
import { Kvm } from "@nats-io/kv";
import { bulkhead } from "cockatiel";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { map } from "@msgpipe/msgpipe/steps";
import { failureOf, message } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

const ORDERS = `Orders of March
Order No.;Customer;kind;qty;price;gift;day;at
007;Zoë;sale;2;1.234,50;yes;01.03.2024;01.03.2024 00:30
008;Bo;refund;1;5;no;2.3.2024;2.3.2024 12:00
009;Cy;test;1;5;no;2.3.2024;2.3.2024 12:00
010;Di;sale;0;5;no;2.3.2024;2.3.2024 12:00
`;

Deno.test("the stored file of version 1 loads and runs", async (t) => {
  await using nats = await setUp();
  const { nc } = nats;
  await nats.addStream("ORDERS");
  const [seen, failed, audit] = ["seen.>", "failed.>", "audit.>"].map(nats.collect);
  const pipeline = await loadPipeline(
    await Deno.readFile(new URL("../fixtures/pipeline.v1.yaml", import.meta.url)),
    {
      nc,
      steps: { sign: (options: { with: string }) => map((text) => `${text}, ${options.with}`) },
      vars: {
        SHOP: "shop",
        RATE: "1000",
        KEY: "00112233445566778899aabbccddeeff",
        OLD_KEY: btoa("k".repeat(32)),
        MSGPACK: msgpack,
        BULKHEAD: bulkhead(2),
        BUCKET: await new Kvm(nc).create("seen"),
      },
    },
  );
  async function send(subject: string, data: string | Uint8Array, Tenant = "acme") {
    const headers = { Tenant, Authorization: "secret" };
    const result = await pipeline.transform(message(data, { subject, headers }));
    await nc.flush();
    return result;
  }

  await t.step("rows are cleaned, routed and stored once, and a bad one is reported", async () => {
    await send("import.eu", ORDERS);
    const [sale, refund, ...rest] = await nats.stored("ORDERS");
    assert.deepEqual([sale.subject, refund.subject, rest], ["orders.sale.eu", "orders.other", []]);
    assert.equal(sale.header.get("Nats-Msg-Id"), "order-007");
    assert.deepEqual(sale.json(), {
      id: "007",
      kind: "sale",
      qty: 2,
      price: 1234.5,
      gift: true,
      day: "2024-03-01",
      at: "2024-02-29T23:30:00.000Z",
      customer: { name: "Zoë" },
      source: { line: 3, region: "eu" },
      label: "shop: Zoë, ${x} {{y}}",
      tags: ["imported", 1, true, null],
    });
    assert.equal(failed.length, 1);
    assert.match(failed[0].headers!.get("Error"), /line 6: qty: 0 is less than 1/);
  });

  await t.step("lines and lists are split, and twins are dropped", async () => {
    await send("split.lines", Uint8Array.of(0xe9, 13, 10, 0x80));
    await send("split.ndjson", `{"list":[1,2]}\n{"list":[2,3]}`);
    assert.deepEqual(seen.splice(0).map((msg) => msg.string()), ["é", "€", "1", "2", "3"]);
  });

  await t.step("a payload survives its encodings, and is broadcast", async () => {
    const { headers, data } = await send("shop.quote", `{"qty":10}`);
    assert.deepEqual(msgpack.decode(data), { qty: 10 });
    assert.deepEqual(headers!.keys().sort(), ["Correlation-Id", "Size", "Tenant"]);
    assert.equal(headers!.get("Size"), "bulk");
    assert.deepEqual([seen[0].subject, audit[0].subject], ["seen.shop.quote", "audit.10"]);
  });

  await t.step("a request is answered, or else recovered from", async () => {
    nc.subscribe("ask.a.b", { callback: (_, msg) => void msg.respond("answer") });
    assert.equal((await send("a.b", "question")).string(), "answer, shop");
    const alone = await send("nobody", "question");
    assert.deepEqual([alone.string(), alone.headers!.get("Fallback")], ["question, shop", "007"]);
  });

  await t.step("the guards refuse", async () => {
    assert.equal((await failureOf(send("a.b", "x", "initech"))).code, 403);
    assert.equal((await failureOf(send("a.b", "x", ""))).code, 400);
    assert.equal((await failureOf(send("a.b", new Uint8Array(65537)))).code, 413);
  });
});
