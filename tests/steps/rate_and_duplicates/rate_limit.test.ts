import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { run } from "@msgpipe/msgpipe/run";
import { type Bucket, each, rateLimit, retry, tap, timeout, when } from "@msgpipe/msgpipe/steps";
import { testStore } from "@msgpipe/msgpipe/testing";
import { withPartitions } from "../../jetstream/ordered/support.ts";
import { withStreams } from "../../jetstream/streams.ts";
import { message, turn, until } from "../../support/basics.ts";
import { testOnBothStores, unreliable } from "./stores.ts";

const HOUR = 3_600_000;
const key = (_: unknown, msg: MutableMsg) => msg.string()[0] ?? "";

Deno.test("rateLimit lets the next message pass only when a whole span has gone by", async () => {
  const real = performance.now;
  let now = 0;
  performance.now = () => now;
  try {
    const limited = rateLimit({ limit: 2, perMs: 20 });
    const passedAt: number[] = [];
    const send = () => limited(message()).then(() => passedAt.push(now));
    // Each arrival makes the step look at the clock, so no timer has to fire.
    const all = [send(), send(), send()];
    for (const time of [19, 20, 39]) {
      await turn();
      now = time;
      all.push(send());
    }
    await turn();
    now = 40;
    await Promise.all(all);
    assert.deepEqual(passedAt, [0, 0, 20, 20, 40, 40]);
  } finally {
    performance.now = real;
  }
});

Deno.test("each key has a limit and a line of its own", async () => {
  const limited = timeout(rateLimit({ limit: 1, perMs: HOUR, maxPending: 1, key }), 100);
  const outcomes = ["a", "a", "a", "b", ""].map((text) =>
    limited(message(text)).then(() => "passed", (error) => error.message)
  );
  assert.deepEqual(await Promise.all(outcomes), [
    "passed",
    "rateLimit timed out after 100 ms",
    "rateLimit: 1 messages are waiting already",
    "passed",
    `rateLimit: a key must be text that is not empty, or a number below 2^53, not ""`,
  ]);
});

Deno.test("keys are bounded, and forgotten once their span has passed", async () => {
  const real = performance.now;
  let now = 0;
  performance.now = () => now;
  try {
    let next = 0;
    const limited = rateLimit({ limit: 1, perMs: 1000, key: () => next++ });
    const msg = message();
    while (next < 100_000) await limited(msg);
    now = 999;
    await assert.rejects(limited(msg), /100000 keys are in use already/);
    now = 1600;
    await limited(msg);
  } finally {
    performance.now = real;
  }
});

for (const isShared of [false, true]) {
  Deno.test(`a busy key holds no slot of its runner (${isShared ? "shared" : "local"})`, async () => {
    await using t = await withStreams();
    const shared = isShared && { store: await new Kvm(t.nc).create("limits"), name: "api" };
    const passed: string[] = [];
    await t.send(..."aaaaaaaaaaaaaaaaaaaabcb");
    await using runner = await t.start(
      new Pipeline(
        rateLimit({ limit: 2, perMs: HOUR, key, ...shared }),
        tap((_, msg) => passed.push(msg.string())),
      ),
    );
    await until(() => passed.length === 5);
    assert.deepEqual([passed.join(""), runner.stats.failed], ["aabcb", 0]);
  });
}

Deno.test("messages that were postponed all pass, and so do parts", async () => {
  let passed = 0;
  const limited = () => new Pipeline(rateLimit({ limit: 2, perMs: 20, key }), tap(() => passed++));
  const twice = ((step) => new Pipeline(step, step, step))(limited());
  const parts = each(() => [1, 1, 1, 1, 1], when(() => true, retry(limited())), { concurrency: 2 });
  const expected = [[limited(), 6], [twice, 18], [parts, 30]] as const;
  for (const [step, count] of expected) {
    passed = 0;
    await run(Array(6).fill({ data: "a" }), step).done;
    assert.equal(passed, count);
  }
});

Deno.test("with ordered, a key that is limited keeps its order", async () => {
  await using t = await withPartitions(1);
  const passed: string[] = [];
  await t.send("a0 a1 a2 a3 a4 a5");
  const limited = rateLimit({ limit: 2, perMs: 50, key, store: t.store, name: "api" });
  const pipeline = new Pipeline(limited, tap((_, msg) => passed.push(msg.string())));
  await using _ = await t.start(pipeline, { outage: true, attempts: 1 });
  await t.settled();
  assert.equal(passed.join(" "), "a0 a1 a2 a3 a4 a5");
});

Deno.test("a wait is not work, for maxWorkMs, but what follows it is", async () => {
  await using t = await withStreams();
  await t.send("a", "b", "hangs");
  await using runner = await t.start(
    new Pipeline(
      rateLimit({ limit: 1, perMs: 600 }),
      tap((_, msg) => msg.string() === "hangs" && new Promise(() => {})),
    ),
    { maxWorkMs: 200, attempts: 1, concurrency: 3 },
  );
  await t.settled();
  assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [2, ["hangs"]]);
});

testOnBothStores("steps with one name and key share a limit", async (store) => {
  const passed: string[] = [];
  const sends = ["api", "api", "api", "other"].flatMap((name) => {
    const limited = rateLimit({ limit: 3, perMs: HOUR, key, store, name });
    const step = new Pipeline(limited, tap((_, msg) => passed.push(`${name} ${msg.string()}`)));
    return run([..."aaaab"].map((data) => ({ data })), step, { onError() {}, concurrency: 5 });
  });
  await until(() => passed.length >= 10);
  await Promise.all(sends.map((runner) => runner.stop()));
  const counts = Object.entries(Object.groupBy(passed, (text) => text))
    .map(([text, all]) => `${text} ${all!.length}`);
  assert.deepEqual(counts.sort(), ["api a 3", "api b 3", "other a 3", "other b 1"]);
});

testOnBothStores(
  "no span holds more than the limit, though publish acks are late",
  async (store) => {
    const [limit, perMs] = [5, 60];
    let writes = 0;
    const late: Bucket = {
      ...unreliable(store, () => false),
      async update(...args) {
        const revision = await store.update(...args);
        if (++writes % 3 === 0) await new Promise((resolve) => setTimeout(resolve, 40));
        return revision;
      },
    };
    // The clock stands still from a step's last look at it, so a busy machine cannot move a pass.
    const real = Date.now;
    let lastRead = 0;
    Date.now = () => lastRead = real();
    const times: number[] = [];
    try {
      await Promise.all([late, late, store].map(async (store) => {
        const limited = rateLimit({ limit, perMs, store, name: "api" });
        for (let n = 0; n < 10; n++) await limited(message()).then(() => times.push(lastRead));
      }));
    } finally {
      Date.now = real;
    }
    assert.equal(times.length, 30);
    for (let at = limit; at < times.length; at++) assert.ok(times[at] - times[at - limit] > perMs);
  },
);

Deno.test("a store that is unreachable lets nothing pass", async () => {
  for (const fault of ["refused", "unacked"] as const) {
    let isDown = true;
    const store = unreliable(testStore(), (call) => isDown && call !== "get" && fault);
    const limited = rateLimit({ limit: 10, perMs: HOUR, store, name: "api" });
    await assert.rejects(limited(message()), { name: "Error", message: /the store failed/ });
    isDown = false;
    await limited(message());
  }
  assert.throws(() => rateLimit({ limit: 1, perMs: 1, store: testStore() }), /name must be given/);
});

Deno.test("a busy process books ahead, and gives back what it has not used", async () => {
  const real = Date.now;
  let [now, writes, passed] = [1e12, 0, 0];
  Date.now = () => now;
  try {
    const store = unreliable(testStore(), (call) => void (call !== "get" && writes++));
    const limited = rateLimit({ limit: 1000, perMs: 2 * HOUR, store, name: "api" });
    for (; passed < 105; passed++) await limited(message());
    assert.equal(writes, 11);
    now += HOUR;
    for (; passed < 1000; passed++) await limited(message());
    await assert.rejects(timeout(limited, 50)(message()), { name: "TimeoutError" });
  } finally {
    Date.now = real;
  }
});
