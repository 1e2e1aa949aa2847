// What `once`, `aggregate`, `rateLimit`, `schedule` and `offload` have stored must open in every
// later release. Add fixtures; never edit one.

import assert from "node:assert/strict";
import { Objm } from "@nats-io/obj";
import { aggregate, infoOf, schedule } from "@msgpipe/msgpipe/jetstream";
import { once, rateLimit, restore, timeout } from "@msgpipe/msgpipe/steps";
import { testStore } from "@msgpipe/msgpipe/testing";
import states from "./fixtures/aggregate_entries.v1.json" with { type: "json" };
import object from "./fixtures/object_reference.v1.json" with { type: "json" };
import results from "./fixtures/once_entries.v1.json" with { type: "json" };
import rates from "./fixtures/rate_entries.v1.json" with { type: "json" };
import turns from "./fixtures/rate_turns.v1.json" with { type: "json" };
import schedules from "./fixtures/schedules.v1.json" with { type: "json" };
import { withStreams } from "./jetstream/streams.ts";
import { bytes, headersOf, message, until } from "./support/basics.ts";
import { setUp, testSince } from "./support/nats.ts";

async function storeWith(entries: Record<string, string>) {
  const store = testStore();
  for (const [key, value] of Object.entries(entries)) await store.put(key, bytes(value));
  return store;
}

Deno.test("results of version 1 stand in for the call", async () => {
  const store = await storeWith(results);
  const charge = (key: string | number) =>
    once("charge", () => "again", { store, key: () => key })(message());
  assert.deepEqual((await charge("order é/1")).context.charge, { receipt: "thé" });
  await assert.rejects(charge(2), { code: 500, message: /it is NaN/ });
});

Deno.test("states of version 1 know their last message, and count on", async () => {
  await using t = await withStreams();
  const store = await storeWith(states);
  const adding = (key: string) =>
    aggregate((sum) => sum + 400, 0, { store, name: "sales", key: () => key });
  await t.send("1", "2", "3");
  const seen: number[] = [];
  await using _ = await t.start(async (msg) => {
    // As it was stored when the fixture was made.
    Object.assign(infoOf(msg)!, { timestampNanos: 1798104216585265200 });
    for (const key of ["é/1", "é/2"]) seen.push((await adding(key)(msg)).value);
    return msg;
  }, { ordered: { store: testStore() }, key: (msg) => msg.subject });
  await t.settled();
  assert.deepEqual(seen, [650, 1050, 1050]);
});

Deno.test("a count of version 1 is part of the limit", async () => {
  const store = await storeWith(rates);
  const real = Date.now;
  Date.now = () => 1798104217400;
  try {
    const limited = rateLimit({ limit: 3, perMs: 60_000, store, name: "api", key: () => "é/1" });
    await limited(message());
    await assert.rejects(timeout(limited, 100)(message()), { name: "TimeoutError" });
  } finally {
    Date.now = real;
  }
});

Deno.test("a waiting process of version 1 is left its share", async () => {
  const store = await storeWith(turns);
  const real = Date.now;
  Date.now = () => 1798104217400;
  try {
    const limited = rateLimit({ limit: 3, perMs: 60_000, store, name: "api", key: () => "é/1" });
    await limited(message());
    await assert.rejects(timeout(limited, 100)(message()), { name: "TimeoutError" });
  } finally {
    Date.now = real;
  }
});

testSince("2.12", "schedules of version 1 are replaced and cancelled by their keys", async () => {
  await using t = await setUp();
  await t.addStream("LATER", { allow_msg_schedules: true });
  for (const { subject, headers, data } of schedules) {
    await t.js.publish(subject, data, { headers: headersOf(headers as never) });
  }
  for (const [index, delayMs] of [null, 0].entries()) {
    const options = { waitOn: "later.wait", key: () => schedules[index].data };
    await schedule(t.nc, "later.due", { ...options, delayMs: () => delayMs })(message());
  }
  const subjects = async () => (await t.stored("LATER")).map(({ subject }) => subject);
  await until(async () => (await subjects()).includes("later.due"));
  assert.deepEqual(await subjects(), [schedules[2].subject, "later.due"]);
});

Deno.test("a reference of version 1 is restored", async () => {
  await using t = await setUp();
  const store = await new Objm(t.nc).create("files");
  await store.putBlob({ name: object.name }, bytes(object.payload));
  assert.equal((await restore({ store })(message(object.reference))).string(), "thé");
});
