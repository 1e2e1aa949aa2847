import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { type MutableMsg, Pipeline, Postponed } from "@msgpipe/msgpipe";
import { observe } from "@msgpipe/msgpipe/observe";
import { run, serve, type ServeOptions } from "@msgpipe/msgpipe/run";
import { type Bucket, named, rateLimit, tap, when } from "@msgpipe/msgpipe/steps";
import { testStore } from "@msgpipe/msgpipe/testing";
import { type Turn, Turns } from "../../../src/steps/rate_and_duplicates/turns.ts";
import { message, until } from "../../support/basics.ts";
import { setUp, testSince } from "../../support/nats.ts";

const HOUR = 3_600_000;
const key = (_: unknown, msg: MutableMsg) => msg.string();
const items = (count: number, data = "a") => Array(count).fill({ data });

const FLOODS: [string, number | undefined, Partial<ServeOptions>, number][] = [
  ["the limit's maxPending", 10, { maxPending: 50 }, 10],
  ["the runner's backlog", undefined, { maxPending: 50 }, 45],
  ["the runner's backlog, with a key", 10, { maxPending: 50, key: (msg) => msg.string() }, 45],
];
for (const [bound, maxPending, options, waiting] of FLOODS) {
  Deno.test(`only the tenant that floods gets 503, at ${bound}`, async () => {
    await using t = await setUp();
    const limited = rateLimit({ limit: 1, perMs: HOUR, key, maxPending });
    await using runner = serve(t.nc, limited, { subject: "call", onError() {}, ...options });
    const replies = t.collect("replies");
    for (let n = 1; n <= 100; n++) {
      t.nc.publish("call", "noisy", { reply: "replies" });
      await until(() => runner.stats.received === n && runner.stats.inFlight === 0);
    }
    assert.equal((await t.nc.request("call", "quiet", { timeout: 30_000 })).string(), "quiet");
    const codes = replies.map((reply) => reply.headers?.get("Nats-Service-Error-Code"));
    assert.deepEqual(codes, [undefined, ...Array(99 - waiting).fill("503")]);
  });
}

Deno.test("a runner that can hold its source back postpones past maxPending", async () => {
  const runner = run(items(8), rateLimit({ limit: 1, perMs: 10, key, maxPending: 1 }));
  await runner.done;
  assert.equal(runner.stats.ok, 8);
});

const slow = () => rateLimit({ limit: 10, perMs: HOUR, key });
const quick = () => rateLimit({ limit: 2, perMs: 100, key });
const TWO_LIMITS = {
  "both with a key": () => new Pipeline(slow(), quick()),
  "the first with no key": () => new Pipeline(rateLimit({ limit: 11, perMs: HOUR }), quick()),
  "shared, named and observed": () =>
    observe(
      new Pipeline(
        named("hourly", rateLimit({ limit: 10, perMs: HOUR, key, store: testStore(), name: "a" })),
        when(() => true, quick()),
      ),
      { end() {} },
    ),
};
for (const [name, make] of Object.entries(TWO_LIMITS)) {
  Deno.test(`a message spends one permit of each of two limits, and holds no slot: ${name}`, async () => {
    const passed: string[] = [];
    const pipeline = new Pipeline(make(), tap((_, msg) => passed.push(msg.string())));
    await using _ = run([...items(10), ...items(1, "b")], pipeline);
    await until(() => passed.length === 11);
    assert.notEqual(passed.at(-1), "b");
  });
}

for (const isShared of [false, true]) {
  Deno.test(`a postponed message needs a permit of the first limit when it comes back (${isShared ? "shared" : "local"})`, async () => {
    const shared = isShared && { store: distant(testStore(), 1), name: "all" };
    const passed: string[] = [];
    let longestMs = 0;
    const limits = new Pipeline(
      rateLimit({ limit: 3, perMs: HOUR, key: () => "all", ...shared }),
      rateLimit({ limit: 1, perMs: 500, key }),
      tap((_, msg) => passed.push(msg.string())),
    );
    const pipeline = observe(limits, {
      end({ error }) {
        if (error instanceof Postponed) longestMs = Math.max(longestMs, error.ms);
      },
    });
    await using _ = run([..."aabc"].map((data) => ({ data })), pipeline, { onError() {} });
    await until(() => longestMs > HOUR / 2);
    assert.equal(passed.length, 3);
    assert.equal(passed[0], "a");
  });
}

Deno.test("messages that run side by side give back each permit of a shared limit", async () => {
  const store = distant(testStore(), 1);
  const hourly = rateLimit({ limit: 12, perMs: HOUR, key, store, name: "a" });
  await using runner = run(items(12), new Pipeline(hourly, quick()), { concurrency: 5 });
  await until(() => runner.stats.ok === 12);
});

Deno.test("a call between two limits is made once for each message", async () => {
  let calls = 0;
  await using runner = run(items(10), new Pipeline(slow(), tap(() => calls++), quick()));
  await until(() => runner.stats.ok === 10);
  assert.equal(calls, 10);
});

Deno.test("a call that postpones its message has spent its permits", async () => {
  let calls = 0;
  const call = tap(() => {
    calls++;
    throw new Postponed(1);
  });
  let longestMs = 0;
  const pipeline = observe(new Pipeline(slow(), quick(), call), {
    end({ error }) {
      if (error instanceof Postponed) longestMs = Math.max(longestMs, error.ms);
    },
  });
  await using _ = run(items(1), pipeline, { onError() {} });
  await until(() => longestMs > HOUR / 2);
  assert.equal(calls, 10);
});

/** Each store is a process that always wants more. Gives each one's count, once `total` have passed. */
async function compete(
  stores: Bucket[],
  options: { limit: number; perMs: number },
  concurrency: number,
  isOver: (counts: number[]) => boolean,
): Promise<number[]> {
  const counts = stores.map(() => 0);
  let final: number[] | undefined;
  await Promise.all(stores.flatMap((store, index) => {
    const limited = rateLimit({ ...options, store, name: "api" });
    return Array.from({ length: concurrency }, async () => {
      while (!final) {
        await limited(message());
        counts[index]++;
        if (isOver(counts)) final ??= [...counts];
      }
    });
  }));
  return final!;
}

const sum = (counts: number[]) => counts.reduce((a, b) => a + b);

/** The same store, with a delay each way. */
function distant(store: Bucket, delayMs: number): Bucket {
  const travel = () => new Promise((resolve) => setTimeout(resolve, delayMs));
  const through = (method: keyof Bucket) => async (...args: unknown[]) => {
    await travel();
    return await Reflect.apply(store[method], store, args).finally(travel);
  };
  const [get, create, update, put] = (["get", "create", "update", "put"] as const).map(through);
  return { get, create, update, put };
}

for (const [limit, concurrency, total] of [[12, 12, 96], [1, 1, 12]]) {
  Deno.test(`processes at different distances each get a share of a limit of ${limit}`, async () => {
    const store = testStore();
    const stores = [store, distant(store, 3), distant(store, 6)];
    const isOver = (counts: number[]) => sum(counts) >= total;
    const counts = await compete(stores, { limit, perMs: 150 }, concurrency, isOver);
    assert.ok(Math.min(...counts) >= total / 12, `${counts}`);
  });
}

Deno.test("a distant process gets permits while a near one writes without a pause", async () => {
  const store = testStore();
  const isOver = ([near, far]: number[]) => far >= 5 || near > 20_000;
  const options = { limit: 2000, perMs: 100 };
  const [, far] = await compete([distant(store, 0), distant(store, 15)], options, 1, isOver);
  assert.ok(far >= 5);
});

testSince("2.11", "two connections to a cluster each get a share of a limit", async () => {
  await using t = await setUp({ production: true });
  const stores = [
    await new Kvm(t.nc).create("limits"),
    await new Kvm(await t.open()).create("limits"),
  ];
  const counts = await compete(
    stores,
    { limit: 20, perMs: 300 },
    20,
    (counts) => sum(counts) >= 160,
  );
  assert.ok(Math.min(...counts) >= 20, `${counts}`);
});

Deno.test("a process leaves a share for each that is ahead of it, until that turn expires", () => {
  const a = { process: "a", from: 0, until: 100, taken: 1 };
  const b = { process: "b", from: 0, until: 200, taken: 0 };
  const rate = { limit: 12, perMs: 1000 };
  const queue: Turn[] = [a, b];
  const allowances = (free: number, now: number) =>
    ["a", "b", "c"].map((process) =>
      Math.max(0, new Turns(queue, process, rate, now).allowance(free))
    );
  assert.deepEqual(allowances(12, 0), [5, 6, 4]);
  assert.deepEqual(allowances(6, -1), [5, 6, 4]);
  assert.deepEqual(allowances(6, 0), [5, 1, 0]);
  assert.deepEqual(allowances(6, 100), [5, 6, 0]);
  assert.deepEqual(allowances(12, 200), [11, 12, 12]);
  const first = new Turns(queue, "a", rate, 0);
  assert.deepEqual(first.afterTaking(4), [{ ...a, taken: 5 }, b]);
  assert.deepEqual(first.afterTaking(5), [b, { ...a, taken: 0 }]);
});
