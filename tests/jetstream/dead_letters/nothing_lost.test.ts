// Seeded stream configs on a real server: each message has run or has a dead letter, and none is
// gone. SEED and CASES choose other ones.

import assert from "node:assert/strict";
import * as fc from "fast-check";
import type { StreamConfig } from "@nats-io/jetstream";
import { deadLetters } from "@msgpipe/msgpipe/jetstream";
import { guard, tap } from "@msgpipe/msgpipe/steps";
import { until } from "../../support/basics.ts";
import { isAtLeast } from "../../support/nats.ts";
import { type Streams, withStreams } from "../streams.ts";
import { copied, sendBack } from "./support.ts";

const SEED = Number(Deno.env.get("SEED") ?? 1);
const CASES = Number(Deno.env.get("CASES") ?? 24);
const AT_ONCE = 12;

const sometimes = (min: number, max: number) => fc.oneof(fc.constant(-1), fc.integer({ min, max }));
const storage = fc.constantFrom("file" as const, "memory" as const);
const limits = fc.record({
  discard: fc.constantFrom("old" as const, "old" as const, "new" as const),
  max_msgs: sometimes(2, 10),
  max_bytes: sometimes(1200, 4000),
  max_msgs_per_subject: sometimes(1, 3),
});
const messages = (minLength: number, maxLength: number) =>
  fc.array(fc.record({ key: fc.nat(3), size: fc.constantFrom(10, 10, 300, 900) }), {
    minLength,
    maxLength,
  });
const plans = fc.record({
  way: fc.constantFrom("direct", "direct", "transform", "source", "mirror"),
  retention: fc.constantFrom("limits" as const, "limits", "workqueue", "interest"),
  storage,
  limits,
  originLimits: limits,
  // With `discard: "old"`, a full dead-letter stream is meant to drop the oldest.
  deadLetterLimits: fc.record({
    storage,
    discard: fc.constant("new" as const),
    max_msgs: sometimes(6, 40),
    max_bytes: sometimes(1000, 20_000),
    max_msg_size: sometimes(700, 1000),
  }),
  hasSecondConsumer: fc.boolean(),
  failing: messages(4, 12),
  live: messages(0, 3),
});
type Plan = typeof plans extends fc.Arbitrary<infer Value> ? Value : never;

/**
 * Runs one plan in streams of its own. Gives how many dead letters were sent back, and how many
 * stayed.
 */
async function play(t: Streams, plan: Plan, n: number) {
  const [stream, origin, dead] = [`S${n}`, `O${n}`, `D${n}`];
  const isCopy = plan.way === "source" || plan.way === "mirror";
  const retention = plan.way === "mirror" ? "limits" : plan.retention;
  const way: Partial<StreamConfig> = plan.way === "source"
    ? { sources: [{ name: origin }] }
    : plan.way === "mirror"
    ? { mirror: { name: origin } }
    : { subjects: [`s${n}.*`] };
  if (plan.way === "transform" && isAtLeast("2.10")) {
    way.subject_transform = { src: `s${n}.*`, dest: "moved.{{partition(2,1)}}.$1" };
  }
  if (isCopy) await t.addStream(origin, { subjects: [`s${n}.*`] });
  await t.jsm.streams.add({ name: stream, ...way, retention, storage: plan.storage });
  await t.addStream(dead, plan.deadLetterLimits);
  const consumers = plan.hasSecondConsumer && retention !== "workqueue" ? ["c", "d"] : ["c"];
  for (const durable_name of consumers) {
    await t.jsm.consumers.add(stream, { durable_name, ack_policy: "explicit" });
  }

  let published = 0;
  async function publish(list: Plan["failing"]): Promise<string[]> {
    const texts = [];
    for (const { key, size } of list) {
      texts.push(`${++published} `.padEnd(size, "."));
      await t.js.publish(`s${n}.${key}`, texts.at(-1));
    }
    await copied(t, stream, published);
    return texts;
  }
  const start = (consumer: string, step: Parameters<Streams["start"]>[0]) =>
    t.start(step, { stream, consumer, deadLetter: `d${n}.x`, attempts: 1000, onError() {} });
  const listed = () =>
    Array.fromAsync(
      deadLetters(t.nc, { stream: dead, onError: assert.ifError }),
      ({ consumer, data }) => `${consumer} ${new TextDecoder().decode(data)}`,
    );

  // Each consumer fails these once. A message whose dead letter has no room stays unacked.
  const failing = await publish(plan.failing);
  const owed = new Set<string>();
  for (const consumer of consumers) {
    await using worker = await start(consumer, guard(() => false));
    await until(() => worker.stats.dead + worker.stats.retried >= failing.length);
    await worker.stop();
    const own = (await listed()).filter((deadLetter) => deadLetter.startsWith(consumer));
    assert.equal(own.length, worker.stats.dead, "a message was terminated with no letter");
    own.forEach((deadLetter) => owed.add(deadLetter));
  }

  // The limits come now, so that what they remove by themselves is not put down to the redrive.
  const live = await publish(plan.live);
  await t.jsm.streams.update(stream, plan.limits);
  if (isCopy) await t.jsm.streams.update(origin, plan.originLimits);
  const held = await t.texts(stream);
  for (const consumer of consumers) {
    for (const text of [...failing, ...live]) {
      if (held.includes(text)) owed.add(`${consumer} ${text}`);
    }
  }

  const before = (await listed()).length;
  const runs = await Promise.all([1, 2].map(() => sendBack(t, { stream: dead })));
  const left = await listed();
  assert.equal(runs[0].sent + runs[1].sent + left.length, before, "the counts do not add up");
  for (const { failed, reasons } of runs) {
    assert.ok(failed >= left.length && reasons.length === failed, "a letter stayed with no reason");
  }

  const ran: string[] = [];
  await Promise.all(consumers.map(async (consumer) => {
    await using _ = await start(consumer, tap((_, msg) => ran.push(`${consumer} ${msg.string()}`)));
    const isOwed = (one: string) =>
      one.startsWith(consumer) && !ran.includes(one) && !left.includes(one);
    await until(() => ![...owed].some(isOwed), 20_000).catch(() =>
      assert.fail(`gone: ${[...owed].filter(isOwed).map((one) => one.slice(0, 5))}`)
    );
  }));
  assert.equal(new Set(ran).size, ran.length, "a message ran twice");
  return { sent: before - left.length, stayed: left.length };
}

Deno.test("under any limits, each message has run or has a dead letter", async () => {
  await using t = await withStreams();
  const all = await fc.sample(fc.noBias(plans), { seed: SEED, numRuns: CASES });
  const outcomes = [];
  for (let from = 0; from < all.length; from += AT_ONCE) {
    const results = await Promise.allSettled(
      all.slice(from, from + AT_ONCE).map((plan, at) => play(t, plan, from + at)),
    );
    for (const [at, result] of results.entries()) {
      if (result.status === "fulfilled") outcomes.push(result.value);
      else {
        const plan = JSON.stringify(all[from + at]);
        throw new Error(`case ${from + at} of seed ${SEED}: ${plan}`, { cause: result.reason });
      }
    }
  }
  // The plans must reach both sides of the limits.
  assert.ok(outcomes.filter(({ sent }) => sent > 0).length > CASES / 2);
  assert.ok(outcomes.filter(({ stayed }) => stayed > 0).length > CASES / 4);
});
