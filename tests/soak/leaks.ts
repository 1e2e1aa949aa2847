import assert from "node:assert/strict";
import { Objm } from "@nats-io/obj";
import { withStreams } from "../jetstream/streams.ts";
import { bytes } from "../support/basics.ts";
import { trackTimers } from "../support/timers.ts";
import { growthOf } from "./soak.ts";
import { times } from "./work.ts";

Deno.test("the soak notices each kind of leak", async () => {
  await using t = await withStreams();
  using timers = trackTimers("all");
  const store = await new Objm(t.nc).create("files");
  await store.putBlob({ name: "file" }, bytes("data"));
  const kept: unknown[] = [];
  t.nc.subscribe("silent", { callback() {} });
  const leaking = times(async (n) => {
    kept.push(new Uint8Array(2000));
    if (n % 500 > 0) return;
    await store.getBlob("file");
    t.nc.subscribe("forgotten");
    t.nc.request("silent", "", { timeout: 600_000 }).catch(() => {});
  });
  const grown = await growthOf(t, timers.live, leaking, { total: 2000, patienceMs: 0 });
  assert.deepEqual(
    grown.map((line) => line.split(":")[0]),
    ["consumers", "subscriptions", "requests", "timers", "heap"],
  );
});
