import assert from "node:assert/strict";
import { Dropped, type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import type { Bucket } from "@msgpipe/msgpipe/jetstream";
import { observe } from "@msgpipe/msgpipe/observe";
import { timeout } from "@msgpipe/msgpipe/steps";
import { testMsg, testStore } from "@msgpipe/msgpipe/testing";
import { withPartitions } from "../ordered/support.ts";
import { ACCOUNTS, drawNesting } from "./nestings.ts";
import { stateIn } from "./states.ts";

/** The third message is a duplicate of the first. Each is run twice at most. */
const IDS = ["1", "2", "1"];

/** One seed's pipeline, for payloads such as `<id> <number of the message>`, and its check. */
function scenario(seed: number, store: Bucket) {
  const { step, model, text, isFinal } = drawNesting(seed, store);
  const title = `seed ${seed}: ${text}`;
  const runs = new Map<string, number>();
  const begin = (msg: MutableMsg) => {
    runs.set(msg.string(), (runs.get(msg.string()) ?? 0) + 1);
    const [id, number] = msg.string().split(" ");
    Object.assign(msg.context, { id, attempts: `${number}:${runs.get(msg.string())}` });
    return msg;
  };
  const pipeline = new Pipeline(begin, step);

  async function check(): Promise<number> {
    const effects: string[] = [];
    IDS.forEach((id, number) => {
      const run = (n: number) => model({ id, attempts: `${number}:${n}` }, effects);
      effects.push(...(run(1).outcome === "failed" && !isFinal ? run(2) : run(1)).effects);
    });
    const lists = await Promise.all(ACCOUNTS.map((key) => stateIn(store, key, `${seed}`)));
    const states: string[][] = lists.map((list) => list ?? []);
    const counted = states.flat();
    const expected = effects.filter((effect) => !effect.startsWith("mark"));
    assert.deepEqual({ title, counts: counted.sort() }, { title, counts: expected.sort() });
    return counted.length;
  }

  return { pipeline: seed % 4 ? pipeline : observe(pipeline, { end() {} }), check, title };
}

const FIRST_SEED = Number(Deno.env.get("FIRST_SEED") ?? 1);
const seeds = (count: number) => Array.from({ length: count }, (_, n) => FIRST_SEED + n);

Deno.test("under any wrappers, exactly the work that succeeds is counted (transform)", async () => {
  async function tryOut(seed: number): Promise<number> {
    const { pipeline, check, title } = scenario(seed, testStore());
    for (const [number, id] of IDS.entries()) {
      for (const _ of [1, 2]) {
        const msg = testMsg({ data: `${id} ${number}` });
        const error = await new Pipeline(timeout(pipeline, 120_000)).transform(msg).then(
          () => {},
          (error) => error,
        );
        if (!error || error instanceof Dropped) break;
        assert.match(error.message, /planned/, `${error.message}; ${title}`);
        if (error instanceof Rejected) break;
      }
    }
    return check();
  }
  // In groups, so that on a busy machine only a true deadlock meets the time limit.
  const counts: number[] = [];
  for (const left = seeds(300); left.length > 0;) {
    counts.push(...await Promise.all(left.splice(0, 30).map(tryOut)));
  }
  assert.ok(counts.filter(Boolean).length > counts.length * 0.8);
});

Deno.test("under any wrappers, exactly the work that succeeds is counted (consume)", async () => {
  await using t = await withPartitions(1);
  const scenarios = seeds(60).map((seed) => scenario(seed, t.store));
  await Promise.all(
    IDS.flatMap((id, number) =>
      scenarios.map((_, at) => t.js.publish(`in.0.${at}`, `${id} ${number}`))
    ),
  );
  await using _ = await t.start(
    (msg) => scenarios[Number(msg.subject.split(".")[2])].pipeline(msg),
    { attempts: 2, concurrency: 32 },
  );
  await t.settled(120_000);
  assert.deepEqual(t.errors.filter(({ message }) => !message.includes("planned")), []);
  await Promise.all(scenarios.map(({ check }) => check()));
});
