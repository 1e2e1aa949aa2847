import assert from "node:assert/strict";
import { IN_MEMORY, setUp } from "../../../tests/support/nats.ts";
import { start, STOP_SIGNALS } from "./support/program.ts";
import { startRedis } from "./support/redis.ts";

async function setUpBoth() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const { url, client: redis } = stack.use(await startRedis());
  await redis.xGroupCreate("events", "nats", "0", { MKSTREAM: true });
  const pending = async () => (await redis.xPending("events", "nats")).pending;
  return Object.assign(stack.move(), {
    nats,
    redis,
    pending,
    add: (fields: Record<string, string>) => redis.xAdd("events", "*", fields),
    bridge: (RECLAIM_AFTER_MS = "600000") =>
      start(["redis_source.ts"], { NATS_URL: nats.server.url, REDIS_URL: url, RECLAIM_AFTER_MS }),
    /** Whether the group has read and acked every entry. */
    async settled() {
      const [group] = await redis.xInfoGroups("events");
      return group.lag === 0 && group.pending === 0;
    },
    storedIds: async () => (await nats.stored("EVENTS")).map((m) => m.json<{ id: string }>().id),
  });
}

for (const signal of STOP_SIGNALS) {
  Deno.test(`Redis entries are stored in order and acked, and ${signal} stops the bridge`, async () => {
    await using t = await setUpBoth();
    await t.redis.xGroupDestroy("events", "nats");
    const ids = await Promise.all(
      Array.from({ length: 250 }, (_, n) => t.add({ type: "signup", user: `00${n}` })),
    );
    await using bridge = await t.bridge();
    ids.push(await t.add({ type: "login" }));
    await bridge.waitFor(t.settled);

    assert.deepEqual(await t.storedIds(), ids);
    const stored = await t.nats.stored("EVENTS");
    assert.deepEqual(stored[7].json(), { id: ids[7], fields: { type: "signup", user: "007" } });
    assert.deepEqual([stored[0].subject, stored[250].subject], ["events.signup", "events.login"]);
    assert.equal(await bridge.interrupt(signal), 0);
    assert.equal(bridge.output.stderr, "");
  });
}

Deno.test("a dead member's pending entries are reclaimed once idle, and stored once", async () => {
  await using t = await setUpBoth();
  const ids = [await t.add({ type: "a" }), await t.add({ type: "b" })];
  await t.redis.xReadGroup("nats", "dead", { key: "events", id: ">" });
  await using bridge = await t.bridge();
  // The dead member had stored its first entry, but not acked it.
  await t.nats.js.publish("events.a", JSON.stringify({ id: ids[0] }), {
    msgID: `events:${ids[0]}`,
  });
  const later = await t.add({ type: "c" });
  await bridge.waitFor(async () => (await t.storedIds()).includes(later));
  assert.deepEqual(await t.storedIds(), [ids[0], later]);

  await t.redis.xClaim("events", "nats", "dead", 0, ids, { IDLE: 700_000 });
  await bridge.waitFor(t.settled);
  assert.deepEqual(await t.storedIds(), [ids[0], later, ids[1]]);
});

Deno.test("an entry that NATS did not store stays pending until it is stored", async () => {
  await using t = await setUpBoth();
  await using bridge = await t.bridge("100");
  await t.nats.jsm.streams.delete("EVENTS");
  const id = await t.add({ type: "signup" });
  await bridge.prints(/persist failed/);
  assert.equal(await t.pending(), 1);

  await t.nats.addStream("EVENTS", IN_MEMORY);
  await bridge.waitFor(t.settled);
  assert.deepEqual(await t.storedIds(), [id]);
});

Deno.test("an entry whose type is no subject token is set aside with the cause", async () => {
  await using t = await setUpBoth();
  const types = ["two words", "a.b", ">", "a\r\nb", ""];
  for (const type of types) await t.add({ type });
  const good = await t.add({ type: "fine" });
  await using bridge = await t.bridge();
  await bridge.waitFor(t.settled);

  assert.deepEqual(await t.storedIds(), [good]);
  const dead = (await t.redis.xRange("events:dead", "-", "+"))!.map(({ message }) => message);
  assert.deepEqual(dead.map(({ entry }) => JSON.parse(entry).fields.type), types);
  for (const { error } of dead) assert.match(error, /^fields\.type: /);
});
