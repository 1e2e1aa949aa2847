import assert from "node:assert/strict";
import { Lease } from "../../../src/jetstream/ordered/lease.ts";
import { fakeClock } from "../../run/fake_clock.ts";
import { Random } from "../../simulation/random.ts";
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
    bucketUnreachable: (cause) => member.events.push(cause ? "unreachable" : "reachable"),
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

Deno.test("a leap of the wall clock puts a lease in doubt until its renewal, and does not end it", async () => {
  using clock = fakeClock();
  const a = join(bucket(), 1);
  await clock.tickAsync(0);
  clock.setSystemTime(Date.now() + LEASE_MS);
  assert.deepEqual([a.lease.holds(), a.lease.isInDoubt], [true, true]);
  await clock.tickAsync(200);
  assert.deepEqual([a.lease.isInDoubt, a.owned, a.events], [false, [0], []]);
});

Deno.test("a member that was evicted leaves its aborted work a fifth of a lease, and no more", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  await clock.tickAsync(0);
  store.down = true;
  await clock.tickAsync(0.8 * LEASE_MS);
  store.down = false;
  await clock.tickAsync(0.2 * LEASE_MS - 1);
  assert.deepEqual([a.events, a.owned], [["evicted"], []]);
  await clock.tickAsync(201);
  assert.deepEqual(a.owned, [0]);
});

Deno.test("a call that was lost with the connection does not cost the lease", async () => {
  using clock = fakeClock();
  const store = bucket();
  const a = join(store, 1);
  await clock.tickAsync(0);
  a.link.get = () => new Promise(() => {});
  await clock.tickAsync(1000);
  a.link.get = store.get;
  a.lease.reconnected();
  await clock.tickAsync(LEASE_MS);
  assert.deepEqual([a.events, a.owned], [[], [0]]);
});

Deno.test("32 members on a slow bucket settle, and none loses its lease", async () => {
  using clock = fakeClock();
  using undo = new DisposableStack();
  undo.adopt(Math.random, (real) => void (Math.random = real));
  Math.random = new Random(Number(Deno.env.get("SEED") ?? 1)).next;
  const store = bucket();
  const halfWay = () => new Promise((wake) => setTimeout(wake, 50));
  const slowed = <A extends unknown[], R>(call: (...args: A) => Promise<R>) => (...args: A) =>
    halfWay().then(() => call(...args)).finally(halfWay);
  const slow = {
    ...store,
    get: slowed(store.get),
    create: slowed(store.create),
    update: slowed(store.update),
  };
  const members = Array.from({ length: 32 }, () => join(slow, 64));
  await clock.tickAsync(60_000);
  const owned = () => members.map((one) => one.owned);
  const settled = owned();
  assert.deepEqual(settled.map(({ length }) => length), Array(32).fill(2));
  await clock.tickAsync(60_000);
  assert.deepEqual([owned(), members.flatMap(({ events }) => events)], [settled, []]);
});

Deno.test("a member that is missing from the membership stops, unless the entry is an older one", async () => {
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
  assert.deepEqual([a.events, a.owned], [["evicted", "unreachable", "reachable"], [0]]);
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
