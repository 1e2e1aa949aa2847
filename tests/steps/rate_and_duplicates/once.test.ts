import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { failedStep, Pipeline } from "@msgpipe/msgpipe";
import { redrive } from "@msgpipe/msgpipe/jetstream";
import {
  type Bucket,
  dedupe,
  each,
  items,
  json,
  map,
  once,
  retry,
  tap,
  timeout,
  when,
} from "@msgpipe/msgpipe/steps";
import { testStore } from "@msgpipe/msgpipe/testing";
import { withStreams } from "../../jetstream/streams.ts";
import { failureOf, gate, message, never, until } from "../../support/basics.ts";
import { testOnBothStores, unreliable } from "./stores.ts";

/** A step of its own, as in another process, whose key is the payload. It gives the result. */
function charging(store: Bucket, fn: () => unknown, leaseMs?: number) {
  const step = once("charge", fn, { store, key: (_, msg) => msg.string(), leaseMs });
  return async (key = "a") => (await step(message(key))).context.charge;
}

testOnBothStores("once gives the first run and all later ones the same JSON", async (store) => {
  let calls = 0;
  const step = () =>
    once("charge", () => ({ n: ++calls, at: new Date(0) }), { store, key: () => "*.> é😀\n" });
  for (const _ of [1, 2]) {
    const { context } = await step()(message());
    const at: string = context.charge.at;
    assert.deepEqual([context.charge.n, at], [1, "1970-01-01T00:00:00.000Z"]);
  }
  for (const result of [undefined, null, false, 0, ""]) {
    for (const fn of [() => result, () => assert.fail()]) {
      assert.equal(await charging(store, fn)(`key ${result}`), result);
    }
  }
});

testOnBothStores("names, keys and dedupe are kept apart in one bucket", async (store) => {
  const seen: string[] = [];
  const step = (name: string, key: string) =>
    once(name, () => seen.push(name + key), { store, key: () => key });
  const marked = dedupe(tap(() => seen.push("dedupe")), { store, name: "a", key: () => "1" });
  await new Pipeline(step("a", "1"), step("b", "1"), step("a", "2"), marked).transform(message());
  assert.deepEqual(seen, ["a1", "b1", "a2", "dedupe"]);
});

testOnBothStores("runs at the same time share one call, but no failure", async (store) => {
  let calls = 0;
  const held = gate();
  const fn = async () => {
    if (++calls > 1) return { calls };
    await held.opened;
    throw new Error("declined");
  };
  const [here, there] = [charging(store, fn), charging(store, fn)];
  const first = failureOf(here());
  await until(() => calls);
  const others = Promise.all([here(), here(), there(), there()]);
  held.open();
  assert.deepEqual([(await first).message, failedStep(await first)], ["declined", "once charge"]);
  assert.deepEqual(await others, Array(4).fill({ calls: 2 }));
  assert.equal(new Set(await others).size, 4);
});

testOnBothStores("a result that cannot be kept is an error, and no second call", async (store) => {
  const cycle: unknown[] = [];
  cycle.push(cycle);
  const cases = [
    [1n, 500, /not JSON.*BigInt/],
    [cycle, 500, /not JSON.*circular/],
    [{ items: new Map() }, 500, /"items" is of the type Map/],
    [NaN, 500, /it is NaN/],
    [() => {}, 500, /it is a function/],
    ["x".repeat(1000), 413, /too large for the bucket/],
    ["x".repeat(2_000_000), 413, /too large for the bucket/],
  ] as const;
  for (const [index, [result, code, message]] of cases.entries()) {
    for (const fn of [() => result, () => assert.fail()]) {
      await assert.rejects(charging(store, fn)(`${index}`), { code, message });
    }
  }
}, { maxValueBytes: 500 });

testOnBothStores("a result lasts as long as the bucket's TTL", async (store) => {
  let calls = 0;
  const charge = charging(store, () => ++calls);
  await until(async () => await charge() === 2);
}, { ttlMs: 200 });

Deno.test("a key that is missing or empty is rejected before the call", async () => {
  for (const key of [undefined, null, "", {}, NaN, 2 ** 53, true]) {
    const step = once("a", () => assert.fail(), { store: testStore(), key: () => key as string });
    await assert.rejects(step(message()), { code: 400, message: /once: a key must be/ });
  }
  assert.throws(() => once("a", () => 1, { store: testStore() } as never), /key must be a func/);
  assert.throws(() => once("a", () => 1, { key: () => 1 } as never), /store must be an object/);
});

Deno.test("a store that is unreachable fails the message, and the result is not lost", async () => {
  let [calls, isDown] = [0, true];
  const store = unreliable(testStore(), () => isDown && "refused");
  const charge = charging(store, () => (isDown = true, ++calls), 30);
  for (const expected of [0, 1]) {
    await assert.rejects(charge(), { name: "Error", message: /once: the store failed: timeout/ });
    assert.equal(calls, expected);
    isDown = false;
  }
  assert.deepEqual([await charge(), await charging(store, () => 0)(), calls], [1, 1, 1]);
});

Deno.test("a lease and a result outlive publish acks that are lost", async () => {
  const real = testStore();
  let [stored, losesNext] = [0, true];
  const lossy: Bucket = {
    ...real,
    async update(...args) {
      const revision = await real.update(...args);
      stored++;
      if (!losesNext) return revision;
      losesNext = false;
      throw new Error("timeout");
    },
  };
  const charge = charging(lossy, async () => {
    await until(() => stored >= 3);
    losesNext = true;
    return "paid";
  }, 300);
  assert.deepEqual([await charge(), await charging(real, () => "again")()], ["paid", "paid"]);
});

Deno.test("a call that succeeds after its timeout is kept; one that hangs frees its key", async () => {
  const store = testStore();
  const held = gate();
  let calls = 0;
  const key = (_: unknown, msg: { string(): string }) => msg.string();
  const slow = once("charge", () => (calls++, held.opened.then(() => "late")), { store, key });
  await assert.rejects(timeout(slow, 200)(message("a")), { name: "TimeoutError" });
  const second = slow(message("a"));
  held.open();
  assert.deepEqual([(await second).context.charge, calls], ["late", 1]);

  const hanging = once("charge", never, { store, key, leaseMs: 30 });
  await assert.rejects(timeout(hanging, 100)(message("b")), { name: "TimeoutError" });
  assert.equal(await charging(store, () => "next")("b"), "next");
});

Deno.test("once charges once under each, when, retry, redelivery and a redrive", async () => {
  await using t = await withStreams();
  const store = await new Kvm(t.nc).create("jobs");
  const charged: string[] = [];
  const shipped: string[] = [];
  let isBroken = true;
  const order = new Pipeline(
    once("charge", (id: string) => (charged.push(id), `paid ${id}`), { store, key: (id) => id }),
    map((_, msg) => msg.context.charge),
    tap((receipt) => isBroken ? assert.fail() : shipped.push(receipt)),
  );
  const pipeline = new Pipeline(
    json<string[]>(),
    each(items(), when((id) => id !== "free", retry(order, { backoff: 0 })), { concurrency: 4 }),
  );
  await using runner = await t.start(pipeline, { attempts: 2 });
  await t.send(`["a","free","b","a"]`);
  await until(() => runner.stats.dead);
  isBroken = false;
  await redrive(t.nc, { stream: "DEAD" });
  await until(() => runner.stats.ok);
  assert.deepEqual([charged.sort(), shipped.sort()], [["a", "b"], ["paid a", "paid a", "paid b"]]);
});
