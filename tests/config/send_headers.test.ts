import assert from "node:assert/strict";
import { setUp } from "../support/nats.ts";
import { refuses, through } from "./support.ts";

Deno.test("the headers of publish, request and persist are filled in, for that send only", async () => {
  await using t = await setUp();
  await t.addStream("OUT");
  const published = t.collect("told");
  t.nc.subscribe("asked", {
    callback: (_, msg) => void msg.respond(JSON.stringify({ id: msg.headers!.get("Order") })),
  });
  const result = await through(
    `{ publish: { subject: told, headers: { Auth: "Bearer \${TOKEN}", tenant: other } } },
     { request: { subject: asked, headers: { Order: "no. {{id}}" } } }, json,
     { persist: { subject: out.a, headers: { From: "{{$subject}} {{id}}" } } }`,
    { id: 7 },
    { nc: t.nc, vars: { TOKEN: "t" } },
  );
  assert.deepEqual([...published[0].headers!], [["Auth", ["Bearer t"]], ["tenant", ["other"]]]);
  const [{ header }] = await t.stored("OUT");
  assert.deepEqual([...header], [["Tenant", ["acme"]], ["From", ["in.eu no. 7"]]]);
  assert.deepEqual([...result.headers!], [["Tenant", ["acme"]]]);

  const options = { nc: t.nc };
  await refuses(`steps: [publish: { headers: { "a b": x } }]`, /printable ASCII/, options);
  await refuses(`steps: [publish: { headers: { a: "x\\ny" } }]`, /no line break/, options);
  await assert.rejects(
    through(`{ publish: { subject: told, headers: { A: "{{id}}" } } }`, { id: "x\ny" }, options),
    { code: 400, message: /header A must be text with no line break/ },
  );
});
