import assert from "node:assert/strict";
import { schedule } from "@msgpipe/msgpipe/jetstream";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { message } from "../support/basics.ts";

Deno.test("a test connection shows what schedule would have stored", async () => {
  await using nc = testConnection();
  await schedule(nc, "due", { waitOn: "wait", at: "2030-01-01", key: () => "a" })(message("x"));
  const [stored] = nc.persisted;
  assert.deepEqual(
    [stored.subject, stored.string(), stored.headers!.get("Nats-Schedule")],
    ["wait.mp1-a", "x", "@at 2030-01-01T00:00:00.000Z"],
  );
});
