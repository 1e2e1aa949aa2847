import { wsconnect } from "@nats-io/nats-core";
import { setUp } from "../support/nats.ts";
import { cases } from "./suite.ts";

Deno.test("the behaviour suite holds on Deno over TCP", async (t) => {
  await using nats = await setUp();
  for (const { name, run } of cases) await t.step(name, () => run(nats.nc));
});

Deno.test("the behaviour suite holds on Deno over WebSocket", async (t) => {
  await using nats = await setUp();
  await using nc = await wsconnect({ servers: nats.server.wsUrl });
  for (const { name, run } of cases) await t.step(name, () => run(nc));
});
