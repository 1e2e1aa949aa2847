import assert from "node:assert/strict";
import { Lease } from "../../../src/jetstream/ordered/lease.ts";
import { fakeClock } from "../../run/fake_clock.ts";
import { bytes } from "../../support/basics.ts";
import { bucket } from "../parts.ts";

const LEASE_MS = 10_000;

/** A member whose tenant frees at once what is beyond its share. `link` is its way to the bucket. */
function join(store: ReturnType<typeof bucket>, partitions = 4) {
  const link = { ...store };
  const member = { link, owned: [] as number[], events: [] as string[] };
  const lease: Lease = new Lease("k", { store: link, partitions, leaseMs: LEASE_MS }, {
    assigned(owned, share) {
      member.owned = owned.slice(0, share);
      for (const partition of owned.slice(share)) lease.free(partition);
    },
    evicted: () => (member.owned = [], member.events.push("evicted")),
    troubled: (cause) => member.events.push(cause ? "troubled" : "relieved"),
    fail: (cause) => member.events.push(Reflect.get(cause, "code")),
  });
  return Object.assign(member, { lease });
}

Deno.test("members share the partitions, and one that leaves hands its own on at once", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store);
  await clock.tickAsync(0);
  assert.deepEqual(a.owned, [0, 1, 2, 3]);
  const [b, c] = [join(store), join(store)];
  await clock.tickAsync(3 * LEASE_MS);
  assert.deepEqual([a.owned, [...b.owned, ...c.owned].sort()], [[0, 1], [2, 3]]);
  a.lease.leave();
  c.lease.close();
  await clock.tickAsync(0);
  await clock.tickAsync(400);
  assert.deepEqual([b.owned, store.json("k").members.length], [[0, 1, 2, 3], 1]);
  assert.deepEqual([a.events, b.events, c.events], [[], [], []]);
  b.lease.close();
  await Promise.all([a, b, c].map(({ lease }) => lease.ended));
  assert.equal(clock.countTimers(), 0);
});

Deno.test("a member that is cut off stops by its own timer, before another takes over", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  await clock.tickAsync(0);
  a.link.get = () => new Promise(() => {});
  const b = join(store, 1);
  await clock.tickAsync(0.8 * LEASE_MS - 1);
  assert.deepEqual([a.owned, a.events], [[0], []]);
  await clock.tickAsync(1);
  assert.deepEqual([a.events, a.lease.holds()], [["evicted"], false]);
  await clock.tickAsync(0.2 * LEASE_MS - 1);
  assert.deepEqual(b.owned, []);
  await clock.tickAsync(201);
  assert.deepEqual(b.owned, [0]);
});

Deno.test("a lease counts from when its renewal was sent", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  a.link.create = async (key, value) => {
    a.link.get = () => new Promise(() => {});
    await new Promise((wake) => setTimeout(wake, 3000));
    return store.create(key, value);
  };
  await clock.tickAsync(0.8 * LEASE_MS - 1);
  assert.equal(a.lease.holds(), true);
  await clock.tickAsync(1);
  assert.deepEqual(a.events, ["evicted"]);
});

Deno.test("a renewal that is confirmed after the lease has run out does not bring it back", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  a.link.update = (...write) =>
    new Promise((confirm) => setTimeout(confirm, 6000, store.update(...write)));
  await clock.tickAsync(0.9 * LEASE_MS);
  assert.deepEqual([a.events, a.owned, a.lease.holds()], [["evicted"], [], false]);
});

Deno.test("a partition that is freed during a write is not assigned again by that write", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 2);
  a.link.update = (...write) => {
    a.lease.free(1);
    a.link.get = () => new Promise(() => {});
    return store.update(...write);
  };
  await clock.tickAsync(LEASE_MS / 2);
  assert.deepEqual(a.owned, [0]);
});

Deno.test("a lease ends in a suspend, where only the wall clock moves", async () => {
  using clock = fakeClock();
  const a = join(bucket(), 1);
  await clock.tickAsync(0);
  clock.setSystemTime(Date.now() + LEASE_MS);
  assert.deepEqual([a.lease.holds(), a.events], [false, ["evicted"]]);
  await clock.tickAsync(200);
  assert.deepEqual(a.owned, [0], "it does not wait out its own former lease");
});

Deno.test("a member that is missing from the roster stops, unless the entry is an older one", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  await clock.tickAsync(0);
  a.link.get = () => Promise.resolve(null);
  await clock.tickAsync(1000);
  assert.deepEqual(a.events, []);
  a.link.get = store.get;
  await store.put("k", bytes(""));
  await clock.tickAsync(200);
  assert.deepEqual(a.events, ["evicted"]);
});

Deno.test("a bucket that is silent for a whole lease is told once, and so is its return", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  await clock.tickAsync(0);
  store.down = true;
  await clock.tickAsync(LEASE_MS - 1);
  assert.deepEqual(a.events, ["evicted"]);
  await clock.tickAsync(LEASE_MS);
  store.down = false;
  await clock.tickAsync(1000);
  assert.deepEqual([a.events, a.owned], [["evicted", "troubled", "relieved"], [0]]);
});

Deno.test("a member with another count of partitions fails, and changes nothing", async () => {
  using clock = fakeClock();
  const store = bucket();
  join(store, 4);
  await clock.tickAsync(0);
  const before = store.json("k");
  const b = join(store, 2);
  await b.lease.ended;
  assert.deepEqual([b.events, store.json("k")], [["PARTITIONS_UNUSABLE"], before]);
});
