import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { aggregate, type Bucket, infoOf, redrive } from "@msgpipe/msgpipe/jetstream";
import { run } from "@msgpipe/msgpipe/run";
import { broadcast, each, filter, guard, json, retry, tap, when } from "@msgpipe/msgpipe/steps";
import { testMsg, testStore, testStoredMsg } from "@msgpipe/msgpipe/testing";
import { standingOf } from "../../../src/jetstream/aggregate/state_entry.ts";
import { unreliable } from "../../steps/rate_and_duplicates/stores.ts";
import { until } from "../../support/basics.ts";
import { IN_MEMORY } from "../../support/nats.ts";
import { withPartitions } from "../ordered/support.ts";
import { stateIn } from "./states.ts";

/** Payloads are such as `a5`: an account, and an amount. */
const accountOf = (_: unknown, msg: MutableMsg) => msg.string()[0];
const summing = (store: Bucket, name = "sum", key = accountOf) =>
  aggregate((sum, _, msg) => sum + Number(msg.string().slice(1)), 0, { store, name, key });

for (const kind of ["a real bucket", "testStore"]) {
  const storeOn = (t: { nc: ConstructorParameters<typeof Kvm>[0] }) =>
    kind === "testStore"
      ? testStore({ maxValueBytes: 1000 })
      : new Kvm(t.nc).create("totals", { maxValueSize: 1000 });

  Deno.test(`a success and a drop count once, and a dead letter only when redriven (${kind})`, async () => {
    await using t = await withPartitions(2);
    const store = await storeOn(t);
    let isBroken = true;
    const seen: number[] = [];
    const pipeline = new Pipeline(
      summing(store),
      tap((_, msg) => assert.ok(infoOf(msg)!.deliveryCount > 1)),
      filter((sum) => sum !== 3),
      guard((sum) => !isBroken || sum < 100),
      tap((sum, msg) => msg.subject.endsWith("a") && seen.push(sum)),
    );
    await t.send("a1 b7 a2 a100 a4");
    await using _ = await t.start(pipeline);
    await t.settled();
    assert.deepEqual([await stateIn(store, "a"), await stateIn(store, "b")], [7, 7]);
    isBroken = false;
    await redrive(t.nc, { stream: "DEAD" });
    await t.settled();
    assert.deepEqual([seen, await stateIn(store, "a")], [[1, 7, 107], 107]);
  });

  Deno.test(`a state that cannot be kept makes a dead letter that counts nowhere (${kind})`, async () => {
    await using t = await withPartitions(1);
    const store = await storeOn(t);
    const states: Record<string, unknown> = { a2: "x".repeat(2000), a4: undefined, a8: new Set() };
    const odd = aggregate<unknown, unknown>(
      (_, __, msg) => msg.string() in states ? states[msg.string()] : 0,
      0,
      { store, name: "odd", key: accountOf },
    );
    await t.send("a2 a1 a2 a4 a8 a16");
    await using _ = await t.start(
      new Pipeline(when(() => true, summing(store)), (msg) => {
        msg.data = msg.source!.data;
        return msg;
      }, odd),
    );
    await t.settled();
    assert.equal(await stateIn(store, "a"), 17);
    const deadLetters = (await t.stored("DEAD")).map(({ header }) =>
      `${header.get("Msgpipe-Step")} ${header.get("Msgpipe-Code")}`
    );
    assert.deepEqual(deadLetters, [413, 413, 500, 500].map((code) => `aggregate ${code}`));
  });
}

Deno.test("a replay is dropped, and a stream that is recreated counts on", async () => {
  await using t = await withPartitions(1);
  const consumeAll = async () => {
    await using runner = await t.start(summing(t.store));
    await t.settled();
    return [runner.stats.dropped, await stateIn(t.store, "a")];
  };
  await t.send("a1 a2");
  assert.deepEqual(await consumeAll(), [0, 3]);
  for (const { name } of await t.jsm.consumers.list("IN").next()) {
    await t.jsm.consumers.delete("IN", name);
  }
  await t.send("a4");
  assert.deepEqual(await consumeAll(), [2, 7]);
  await t.jsm.streams.delete("IN");
  await t.addStream("IN", IN_MEMORY);
  await t.send("a8");
  assert.deepEqual(await consumeAll(), [0, 15]);
});

Deno.test("each part counts once, under retry and when, side by side", async () => {
  await using t = await withPartitions(1);
  const failed = new Set<unknown>();
  const add = aggregate(
    (state, n: number) => (state.sum += n, Promise.resolve(state)),
    { sum: 0 },
    {
      store: t.store,
      name: "sum",
      key: (n) => n % 2 ? "odd" : "even",
    },
  );
  const flaky = tap((_, { context }) =>
    failed.has(context.part) || assert.fail(`${failed.add(context.part)}`)
  );
  const part = when((n: number) => n > 0, retry(new Pipeline(add, flaky), { backoff: 0 }));
  await t.send("a a");
  await using _ = await t.start(each(() => [1, 1, 2, -5, 3, 4], part, { concurrency: 6 }));
  await t.settled();
  const states = [await stateIn(t.store, "odd"), await stateIn(t.store, "even")];
  assert.deepEqual([states, t.errors], [[{ sum: 10 }, { sum: 12 }], []]);
});

Deno.test("a worker that stops between two states of one message leaves both exact", async () => {
  await using t = await withPartitions(1);
  const both = (second: Bucket) => broadcast(summing(t.store), summing(second, "b"));
  const late = (store: Bucket): Bucket => ({
    ...store,
    get: async (key) => (await t.nc.flush(), await t.nc.flush(), store.get(key)),
  });
  await t.send("a1 a2");
  const first = await t.start(
    both(late(unreliable(t.store, (call) => call !== "get" && "refused"))),
  );
  await until(() => t.errors.length);
  await first.stop();
  assert.equal(await stateIn(t.store, "a", "b"), undefined);
  await using _ = await t.start(both(t.store));
  await t.settled();
  assert.deepEqual([await stateIn(t.store, "a"), await stateIn(t.store, "a", "b")], [3, 3]);
});

Deno.test("a write in doubt spends no attempt, and is reported once", async () => {
  await using t = await withPartitions(1);
  let faults = 0;
  const store = unreliable(
    t.store,
    (call) => call === "create" && faults < 4 && (++faults < 4 ? "refused" : "unacked"),
  );
  await t.send("a1 a2");
  await using runner = await t.start(summing(store), { attempts: 1 });
  await t.settled();
  assert.deepEqual([await stateIn(t.store, "a"), runner.stats.ok, t.errors.length], [3, 2, 1]);
  assert.match(t.errors[0].message, /aggregate: the store failed: timeout; the message waits/);
});

Deno.test("with outage, a store that is unreachable is waited for", async () => {
  await using t = await withPartitions(1);
  let isDown = true;
  const store = unreliable(t.store, () => isDown && "refused");
  await t.send("a1 b1 c1 a2");
  await using runner = await t.start(summing(store), { outage: { after: 2, backoff: 5 } });
  await until(() => runner.stats.outage && runner.stats.failed > 20);
  isDown = false;
  await t.settled();
  assert.deepEqual([await stateIn(t.store, "a"), runner.stats.dead], [3, 0]);
});

Deno.test("two keys of the runner that share a state are an error, never a lost update", async () => {
  await using t = await withPartitions(2);
  await t.send("a1 b1 c1 d1 a1 b1 c1 d1");
  await using runner = await t.start(summing(t.store, "sum", () => "all"));
  await t.settled();
  assert.deepEqual([await stateIn(t.store, "all"), runner.stats.dead], [2, 6]);
  assert.match(t.errors.at(-1)!.message, /another key of the runner/);
});

Deno.test("without ordered, consume refuses it at the start, or the step itself does", async () => {
  await using t = await withPartitions(1);
  const step = summing(t.store);
  const plain = { ordered: undefined, consumer: { durable_name: "c" } };
  await assert.rejects(t.start(new Pipeline(retry(step)), plain), /aggregate needs the ordered/);
  await assert.rejects(step(testStoredMsg({ data: "a1" }) as never), /aggregate needs consume/);
  const options = { store: t.store, name: "n", key: accountOf };
  assert.throws(() => aggregate((s) => s, new Map(), options), /the seed is not JSON/);
  assert.throws(() => aggregate((s) => s, 0, { ...options, name: "" }), /name must be given/);
});

Deno.test("on a testStore it needs no server", async () => {
  const options = { store: testStore(), name: "sum", key: (n: number) => n ? "a" : "" };
  const pipeline = new Pipeline(json<number>(), aggregate((sum, n) => sum + n, 0, options));
  const stored = (seq: number) => pipeline.transform(testStoredMsg({ data: "5", seq }));
  assert.deepEqual([(await stored(1)).value, (await stored(2)).value], [5, 10]);
  await assert.rejects(stored(2), { name: "Dropped" });
  await assert.rejects(pipeline.transform(testMsg({ data: "0" })), { code: 400 });
  await run([{ data: "1" }, { data: "200" }], new Pipeline(pipeline, guard((sum) => sum < 100)), {
    onError() {},
  }).done;
  assert.equal((await pipeline.transform(testMsg({ data: "1" }))).value, 12);
});

Deno.test("a message's standing follows from where it and the last one are stored", () => {
  const last = { stream: "S", consumer: "c", key: "a", seq: 5, time: 50 };
  for (
    const [change, expected] of [
      [{}, "last"],
      [{ seq: 4, time: 40 }, "earlier"],
      [{ seq: 4 }, "earlier"],
      [{ seq: 6, time: 40 }, "new"],
      [{ seq: 1, time: 60 }, "new"],
      [{ key: "b", seq: 6, time: 60 }, "unordered"],
      [{ consumer: "d", seq: 6, time: 60 }, "new"],
      [{ consumer: "d" }, "unordered"],
      [{ stream: "T", seq: 9, time: 40 }, "unordered"],
    ] as const
  ) assert.equal(standingOf({ ...last, ...change }, last), expected, JSON.stringify(change));
  const keyless = { ...last, key: "" };
  assert.equal(standingOf({ ...keyless, consumer: "d", time: 60 }, keyless), "unordered");
});

Deno.test("infoOf gives a delivery's facts, and nothing for another message", async () => {
  const stored = testStoredMsg({ seq: 7, deliveryCount: 2 });
  assert.equal(infoOf(stored), stored.info);
  assert.equal(infoOf(await new Pipeline((msg) => msg).transform(stored)), stored.info);
  assert.equal(infoOf(testMsg()), undefined);
});
