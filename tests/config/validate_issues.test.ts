import assert from "node:assert/strict";
import { z } from "zod";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { client, contract } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { failureOf } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

Deno.test("a caller that validate refuses gets an issue for each field", async () => {
  await using nats = await setUp();
  const pipeline = await loadPipeline(`steps:
    - json
    - validate:
        required: [id]
        dependentRequired: { card: [zip] }
        properties:
          items: { items: { required: [sku], properties: { qty: { minimum: 1 } } } }`);
  await using _ = serve(nats.nc, pipeline, { subject: "order", onError() {} });
  const orders = contract({ order: { input: z.unknown(), output: z.unknown() } });
  const api = client(nats.nc, orders, { timeoutMs: 30_000 });

  const error = await failureOf(api.call("order", { card: 1, items: [{ sku: "a" }, { qty: 0 }] }));
  assert.equal(error.code, 400);
  assert.deepEqual(error.issues, [
    { path: ["id"], message: `Instance does not have required property "id".` },
    { path: ["zip"], message: `Instance has "card" but does not have "zip".` },
    { path: ["items", 1, "sku"], message: `Instance does not have required property "sku".` },
    { path: ["items", 1, "qty"], message: "0 is less than 1." },
  ]);
});
