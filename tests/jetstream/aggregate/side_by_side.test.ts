// Parts and messages that share a state or a key, and run at the same time.
import assert from "node:assert/strict";
import * as cockatiel from "cockatiel";
import { Dropped, type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { aggregate, type Bucket } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import { testStore } from "@msgpipe/msgpipe/testing";
import { gate, message, until } from "../../support/basics.ts";
import { withPartitions } from "../ordered/support.ts";
import { stateIn } from "./states.ts";

const keeping = (store: Bucket, fn: (state: number, row: number) => number) =>
  aggregate(fn, 0, { store, name: "sum", key: () => "a" });

/** Fails part 1 once, when all the other parts have passed. Keeps what each part got. */
function failingFirst(parts: number) {
  const got: Record<string, number> = {};
  let hasFailed = false;
  const step = s.tap(async (total: number, { context }) => {
    if (context.part === 1 && !hasFailed) {
      await until(() => Object.keys(got).length === parts - 1);
      hasFailed = true;
      throw new Error("busy");
    }
    got[`${context.part}`] = total;
  });
  return { step, got };
}

type Step = (msg: MutableMsg<number>) => MutableMsg<number> | Promise<MutableMsg<number>>;
const RETRIES: Record<string, (step: Step) => Step> = {
  retry: (step) => s.retry(step, { backoff: 0 }),
  policy: (step) => s.policy(cockatiel.retry(cockatiel.handleAll, { maxAttempts: 2 }), step),
};
for (const [name, retrying] of Object.entries(RETRIES)) {
  Deno.test(`under ${name}, a part that is tried again keeps its place among the others`, async () => {
    const cases: [(state: number, row: number) => number, number[]][] = [
      [(number) => number + 1, [1, 2, 3]],
      [(_, latest) => latest, [100, -50, 7]],
      [(balance, row) => (assert.ok(balance + row >= 0), balance + row), [100, 50, 57]],
    ];
    for (const [fn, totals] of cases) {
      const [store, { step, got }] = [testStore(), failingFirst(3)];
      const part = retrying(new Pipeline(keeping(store, fn), step));
      await s.each(() => [100, -50, 7], part, { concurrency: 3 })(message());
      assert.deepEqual([Object.values(got), await stateIn(store, "a")], [totals, totals[2]]);
    }
  });
}

for (const refusal of [new Rejected(422, "overdrawn"), new Dropped("overdrawn")]) {
  Deno.test(`a count that is ${refusal.name} once another is undone fails the whole message`, async () => {
    await using t = await withPartitions(1);
    const [store, { step }] = [testStore(), failingFirst(2)];
    const booking = keeping(store, (balance, row) => {
      if (balance + row < 0) throw refusal;
      return balance + row;
    });
    const failedParts: number[] = [];
    const onError = ({ part }: { part: number }) => failedParts.push(part);
    const rows = async function* () {
      yield* [100, -50];
      await until(() => failedParts.length > 0);
      yield 10;
    };
    await t.send("a");
    const importing = s.each(rows, new Pipeline(booking, step), { concurrency: 2, onError });
    await using runner = await t.start(importing, { attempts: 2, backoff: 1 });
    await t.settled();
    // The second attempt counts all three, and the deposit was never reported as failed.
    assert.deepEqual([await stateIn(store, "a"), runner.stats.ok, failedParts], [60, 1, [1]]);
    assert.match(`${t.errors}`, /the callback refuses a later part \(overdrawn\); give each a/);
  });
}

Deno.test("a message keeps its keys while it waits for one that does not wait for it", async () => {
  await using t = await withPartitions(1);
  const [store, slow] = [testStore(), gate()];
  const sent: string[] = [];
  const count = aggregate((n) => n + 1, 0, {
    store,
    name: "sum",
    key: (_, m) => m.subject.at(-1)!,
  });
  const row = s.dedupe(new Pipeline(s.tap((id: string) => sent.push(id)), count), { key: String });
  const rows = (_: unknown, msg: MutableMsg) => [...msg.string().slice(1)];
  const pipeline = new Pipeline(
    s.tap((_, msg) => msg.string()[0] === "a" || until(() => sent.includes("x"))),
    s.each(rows, row),
    s.tap(() => slow.opened),
  );
  await t.send("ax byzx");
  await using runner = await t.start(pipeline);
  await until(() => sent.length === 3);
  // Longer than a message waits for a key of another process before it frees its own.
  await new Promise((resolve) => setTimeout(resolve, 2200));
  slow.open();
  await t.settled();
  assert.deepEqual([sent, runner.stats.ok], [["x", "y", "z"], 2]);
});
