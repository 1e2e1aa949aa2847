import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import * as cockatiel from "cockatiel";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { aggregate, type Bucket, partitionOf, persist } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import { testMsg, testStore, testStoredMsg } from "@msgpipe/msgpipe/testing";
import { standingOf } from "../../../src/jetstream/aggregate/state_entry.ts";
import { unreliable } from "../../steps/rate_and_duplicates/stores.ts";
import {
  captureWarnings,
  gate,
  headersOf,
  message,
  never,
  turn,
  until,
} from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { withPartitions } from "../ordered/support.ts";
import { withStreams } from "../streams.ts";
import { stateIn } from "./states.ts";

const adding = (store: Bucket, key: (n: number, msg: MutableMsg) => string = () => "a") =>
  aggregate((sum, n: number) => sum + n, 0, { store, name: "sum", key });
const counting = (store: Bucket, key: (_: unknown, msg: MutableMsg) => string = () => "a") =>
  aggregate((count) => count + 1, 0, { store, name: "sum", key });

testSince("2.11", "on a cluster, each total that is published is right", async () => {
  await using t = await withStreams({ production: true });
  const store = await new Kvm(t.nc).create("totals");
  await t.send(...Array(30).fill("1"));
  const pipeline = new Pipeline(s.json<number>(), adding(store), persist(t.nc, "out.total"));
  await using _ = await t.start(pipeline, { ordered: { store }, key: (msg) => msg.subject });
  await t.settled();
  assert.deepEqual(await t.texts("OUT"), Array.from({ length: 30 }, (_, n) => `${n + 1}`));
  assert.deepEqual(t.errors, []);
});

for (const where of ["memory", "a bucket"]) {
  Deno.test(`dedupe in ${where} marks its key only once the state is written`, async () => {
    await using t = await withPartitions(1);
    const real = testStore();
    let conflicts = 1;
    const store: Bucket = {
      ...unreliable(real, () => false),
      async create(key, data) {
        if (conflicts-- > 0) await real.put(key, new Uint8Array());
        return real.create(key, data);
      },
    };
    const options = { key: () => "k", ...where === "a bucket" && { store: t.store, name: "d" } };
    await t.send("a a");
    await using runner = await t.start(s.dedupe(counting(store), options));
    await t.settled();
    const { failed, ok, dropped } = runner.stats;
    assert.deepEqual([await stateIn(real, "a"), failed, ok, dropped], [1, 1, 1, 1]);
  });
}

Deno.test("a message that was counted before a crash marks its key when it comes again", async () => {
  const store = testStore();
  const send = (step: Pipeline, seq: number) =>
    step.transform(testStoredMsg({ seq, headers: headersOf({ "Nats-Msg-Id": "k" }) }));
  await send(new Pipeline(s.dedupe(counting(store))), 1);
  const restarted = new Pipeline(s.dedupe(counting(store)));
  await assert.rejects(send(restarted, 1), /counted already/);
  await assert.rejects(send(restarted, 2), /duplicate/);
});

Deno.test("a part that goes to onError does not count, and no later part sees it", async () => {
  const store = testStore();
  const balances: number[] = [];
  const part = new Pipeline(
    adding(store),
    s.tap(turn),
    s.guard((balance) => balance >= 0),
    s.tap((balance) => balances.push(balance)),
  );
  await s.each(() => [250, -500, 900], part, { onError() {} })(message());
  assert.deepEqual([balances, await stateIn(store, "a")], [[250, 1150], 1150]);
});

Deno.test("parts that share a state run side by side, and one that fails is taken out", async () => {
  const store = testStore();
  const sizes: number[] = [];
  const part = new Pipeline(
    adding(store),
    s.batch((msgs) => sizes.push(msgs.length), { size: 20, ms: 60_000 }),
    s.tap((_, msg) => assert.notEqual(msg.context.part, 3)),
  );
  const rows = () => Array.from({ length: 20 }, (_, n) => n + 1);
  await s.each(rows, s.timeout(part, 30_000), { concurrency: 20, onError() {} })(message());
  assert.deepEqual([sizes, await stateIn(store, "a")], [[20], 207]);
});

Deno.test("a key that waits for its mark costs no renewals", async () => {
  let writes = 0;
  const keys = unreliable(testStore(), (call) => void (call === "update" && writes++));
  const step = s.dedupe(counting(testStore()), {
    store: keys,
    name: "d",
    key: () => 1,
    leaseMs: 3,
  });
  const idle = s.tap(async () => {
    const before = writes;
    for (let n = 0; n < 20; n++) await turn();
    assert.equal(writes, before);
  });
  await new Pipeline(step, idle).transform(testMsg());
});

for (const where of ["one process", "two processes"]) {
  Deno.test(`two messages that each hold the other's next key both end, in ${where}`, async () => {
    await using t = await withPartitions(1);
    const [totals, keys] = [testStore(), testStore()];
    let inside = 0;
    const meet = s.tap(() => (inside++, until(() => inside >= 2)));
    const importing = (store: Bucket) => {
      const count = new Pipeline(counting(totals, (_, msg) => msg.subject.at(-1)!), meet);
      const rows = (_: unknown, msg: MutableMsg) => [...msg.string().slice(1)];
      return s.each(rows, s.dedupe(count, { store, name: "d", key: String }));
    };
    const [a, b] = [keys, where === "one process" ? keys : { ...keys }].map(importing);
    await t.send("axy byx");
    await using runner = await t.start(s.when((_, msg) => msg.string()[0] === "a", a, b), {
      attempts: 1,
    });
    await t.settled();
    const sum = (await stateIn(totals, "a") ?? 0) + (await stateIn(totals, "b") ?? 0);
    assert.deepEqual([sum, runner.stats.ok, t.errors], [2, 2, []]);
  });
}

Deno.test("parts with different states still run side by side", async () => {
  const store = testStore();
  let inside = 0;
  const meet = s.tap(() => (inside++, until(() => inside === 3)));
  const part = s.retry(new Pipeline(adding(store, String), meet));
  await s.each(() => [1, 2, 3], part, { concurrency: 3, onError: assert.ifError })(message());
  assert.equal(await stateIn(store, "3"), 3);
});

Deno.test("parts that change two states in opposite orders do not wait for each other", async () => {
  const store = testStore();
  const side = (at: number) => counting(store, (_, msg) => `${msg.context.pair}`[at]);
  const transfer = new Pipeline(s.provide("pair", (pair) => pair), side(0), s.tap(turn), side(1));
  await s.each(() => ["ab", "ba", "ab"], transfer, { concurrency: 3, onError: assert.ifError })(
    message(),
  );
  assert.deepEqual([await stateIn(store, "a"), await stateIn(store, "b")], [3, 3]);
});

const AFTER_A_HANG: Record<string, (step: Pipeline) => (msg: MutableMsg) => unknown> = {
  "retry and timeout": (step) =>
    s.retry(s.timeout(s.recover(step, assert.ifError as never), 200), { attempts: 50, backoff: 0 }),
  "a policy": (step) =>
    s.policy(
      cockatiel.wrap(
        cockatiel.retry(cockatiel.handleAll, { maxAttempts: 50 }),
        cockatiel.timeout(200, cockatiel.TimeoutStrategy.Aggressive),
      ),
      step,
    ),
};
for (const [name, wrap] of Object.entries(AFTER_A_HANG)) {
  Deno.test(`under ${name}, an attempt that hangs does not count`, async () => {
    const store = testStore();
    let runs = 0;
    const late = gate();
    const step = new Pipeline(counting(store), s.tap(() => runs++ === 0 && late.opened));
    const lets = s.tap(() => (late.open(), turn()));
    await new Pipeline(wrap(step) as never, lets).transform(testMsg());
    assert.equal(await stateIn(store, "a"), 1);
  });
}

Deno.test("under a policy, work counts if its result goes on, and not if a fallback's does", async () => {
  const store = testStore();
  const { fallback, handleAll, timeout, TimeoutStrategy, wrap } = cockatiel;
  const replaced = wrap(
    fallback(handleAll, () => message()),
    timeout(50, TimeoutStrategy.Aggressive),
  );
  await s.policy(replaced, new Pipeline(counting(store), s.tap(never)))(message());
  assert.equal(await stateIn(store, "a"), undefined);

  const controller = new AbortController();
  const patient: s.Policy = { execute: (fn) => fn({ signal: controller.signal }) };
  await s.policy(patient, new Pipeline(counting(store), s.tap(() => controller.abort())))(
    message(),
  );
  assert.equal(await stateIn(store, "a"), 1);
});

Deno.test("with transform, a message that a later step rejects does not count", async () => {
  const store = testStore();
  const pipeline = new Pipeline(s.json<number>(), adding(store), s.guard((sum) => sum < 100));
  await pipeline.transform(testMsg({ data: "1" }));
  await assert.rejects(pipeline.transform(testMsg({ data: "200" })), { name: "Rejected" });
  const again = message("2");
  for (const sum of [3, 5]) assert.equal((await pipeline.transform(again)).value, sum);
  assert.equal((await counting(store)(message())).value, 6);
  assert.equal(await stateIn(store, "a"), 6);
});

Deno.test("once warns if its callback runs aggregate", async () => {
  using warnings = captureWarnings();
  const store = testStore();
  const count = counting(store);
  const step = s.once("a", async (_, msg) => (await count(msg)).value, { store, key: () => 1 });
  await new Pipeline(step).transform(testMsg());
  assert.match(warnings.seen.join(), /make aggregate a step of its own/);
});

Deno.test("totals go on when the count of partitions changes, with the subject as the key", async () => {
  await using t = await withPartitions(2);
  const accounts = [..."abcdefgh"];
  for (const count of [2, 3]) {
    await using _ = await t.start(counting(t.store, (_, msg) => msg.string()), { count });
    for (const key of accounts) await t.js.publish(`in.${partitionOf(key, count)}.${key}`, key);
    await t.settled();
  }
  const totals = await Promise.all(accounts.map((key) => stateIn(t.store, key)));
  assert.deepEqual([totals, t.errors], [Array(8).fill(2), []]);

  const last = { stream: "S", consumer: "c-1", key: "in.1.a", seq: 5, time: 50 };
  for (
    const [consumer, key, time, expected] of [
      ["c-2", "in.2.a", 60, "new"],
      ["c", "in.a", 60, "new"],
      ["c-2", "in.2.a", 40, "unordered"],
      ["c-2", "in.2.b", 60, "unordered"],
      ["c-2", "in.3.a", 60, "unordered"],
    ] as const
  ) assert.equal(standingOf({ ...last, consumer, key, time }, last), expected, key);
});

Deno.test("a bucket with a TTL, and a key that holds the partition, are each reported once", async () => {
  await using t = await withPartitions(1);
  using warnings = captureWarnings();
  const store = await new Kvm(t.nc).create("totals", { ttl: 60_000 });
  await t.send("a a");
  await using runner = await t.start(counting(store, (_, msg) => msg.subject));
  await t.settled();
  await until(() => t.errors.length);
  assert.deepEqual([runner.stats.ok, t.errors.length, warnings.seen.length], [2, 1, 1]);
  assert.match(t.errors[0].message, /TTL of 60000 ms.*new Kvm\(nc\).create\("totals_lasting"\)/);
  assert.match(warnings.seen[0], /"in.0.a" holds the partition's number/);

  await counting(testStore({ ttlMs: 1000 }))(message());
  assert.match(warnings.seen[1], /TTL of 1000 ms/);
});

Deno.test("a write that is refused while an earlier try is replicated is tried again", async () => {
  await using t = await withPartitions(1);
  const real = testStore();
  let isBusy = true;
  const store: Bucket = {
    ...unreliable(real, () => false),
    create: (key, data) =>
      isBusy
        ? (isBusy = false, Promise.reject(new Error("wrong last sequence")))
        : real.create(key, data),
  };
  await t.send("a");
  await using runner = await t.start(counting(store), { attempts: 1 });
  await t.settled();
  assert.deepEqual([await stateIn(real, "a"), runner.stats.dead], [1, 0]);
});
