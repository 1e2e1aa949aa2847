import assert from "node:assert/strict";
import type { JsMsg } from "@nats-io/jetstream";
import { type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { consume, follow } from "@msgpipe/msgpipe/jetstream";
import { setHeader, tap } from "@msgpipe/msgpipe/steps";
import { testStore } from "@msgpipe/msgpipe/testing";
import { draw } from "./draw.ts";
import { given, messagesOf } from "./given.ts";
import type { Check } from "./ledger.ts";
import { report } from "./report.ts";
import type { Scenario } from "./scenario.ts";
import { shrink } from "./shrink.ts";
import { type Runners, simulate } from "./simulate.ts";

Deno.test("the same seed gives the same history, and another seed another", async () => {
  const seeds = [1, 2, 3, 4, 5, 6, 7, 8];
  const historyOf = async (seed: number) => (await simulate(draw(seed))).history.join("\n");
  const histories = new Map<number, string>();
  for (const seed of seeds) histories.set(seed, await historyOf(seed));
  for (const seed of seeds.toReversed()) assert.equal(await historyOf(seed), histories.get(seed));
  assert.equal(new Set(histories.values()).size, seeds.length);
});

/** `consume`, with other options than the scenario's. */
const withOptions = (changes: object): typeof consume => (nc, pipeline, options) =>
  consume(nc, pipeline, { ...options, ...changes });

/** `consume`, with a step before the scenario's pipeline. */
const after = (step: (msg: MutableMsg) => unknown): typeof consume => (nc, pipeline, options) =>
  consume(nc, new Pipeline(step as never, pipeline as never), options);

const pause = (ms: number) => new Promise((wake) => setTimeout(wake, ms));
const ORDERED = { ordered: { partitions: 0, leaseMs: 3000 } };

/** A check, a scenario that keeps it, and a broken worker that does not. */
const BREAKS: [Check, string, Scenario, typeof consume | Runners][] = [
  [
    "lost",
    "discards what fails",
    given({}, messagesOf("a", ["is rejected"])),
    withOptions({ deadLetter: false }),
  ],
  [
    "lost",
    "skips a message",
    given({}, messagesOf("a", ["is healthy"], 0)),
    withOptions({ consumer: { durable_name: "work", deliver_policy: "new" } }),
  ],
  [
    "acked unprocessed",
    "acks first",
    given({ workMs: 150 }, messagesOf("a", ["is healthy"])),
    after(tap((_, msg) => (msg.source as JsMsg).ack())),
  ],
  [
    "output duplicated",
    "gives each run an id of its own",
    given({ steps: ["persist", "work"] }, messagesOf("a", ["fails once"])),
    after(setHeader("Nats-Msg-Id", () => `${Math.random()}`)),
  ],
  [
    "run twice",
    "runs the pipeline twice",
    given({}, messagesOf("a", ["is healthy"])),
    (nc, pipeline, options) => after(pipeline)(nc, pipeline, options),
  ],
  [
    "out of order",
    "is not ordered",
    given(ORDERED, messagesOf("a", ["fails once", "is healthy"])),
    withOptions({ ordered: undefined }),
  ],
  [
    "dead letter too soon",
    "does not wait out an outage",
    given({ outage: {}, keyed: false }, messagesOf("a", Array(20).fill("is healthy")), [
      ["dependency down", 0, 30_000],
    ]),
    withOptions({ outage: false }),
  ],
  [
    "dead letter of a finished message",
    "acks, and then rejects",
    given({ outage: {} }, messagesOf("a", ["is healthy"])),
    (nc, pipeline, options) =>
      consume(nc, async (msg) => {
        await pipeline(msg);
        ((msg as MutableMsg).source as JsMsg).ack();
        await pause(100);
        throw new Rejected(400, "too late");
      }, options),
  ],
  [
    "beyond a bound",
    "runs too many",
    given({ keyed: false, workMs: 150 }, messagesOf("a", Array(20).fill("is healthy"))),
    withOptions({ concurrency: 20 }),
  ],
  [
    "beyond a bound",
    "holds too many bytes",
    given({ messagesInBytes: 2, workMs: 150 }, messagesOf("a", Array(20).fill("is healthy"))),
    withOptions({ maxPendingBytes: undefined }),
  ],
  [
    "effect repeated",
    "forgets the results of once",
    given({ steps: ["once", "work"], backoffMs: [2000] }, messagesOf("a", ["fails once"])),
    (nc, ...rest) => {
      setTimeout(() => nc.publish("$JS.API.STREAM.PURGE.KV_store"), 2000);
      return consume(nc, ...rest);
    },
  ],
  [
    "wrong total",
    "forgets the state of aggregate",
    given({ ...ORDERED, steps: ["aggregate", "work"] }, [
      ...messagesOf("a", ["is healthy"]),
      { id: "a1", key: "a", atMs: 20_000, nature: "is healthy" },
    ], [["kill", 10_000, 1000]]),
    (nc, ...rest) => {
      nc.publish("$JS.API.STREAM.PURGE.KV_store");
      return consume(nc, ...rest);
    },
  ],
  [
    "lost",
    "follows from the second message",
    given({ follower: true }, messagesOf("a", ["is healthy", "is healthy"], 0)),
    { follow: (nc, pipeline, options) => follow(nc, pipeline, { ...options, from: 2 }) },
  ],
  [
    "silent stall",
    "never gives up a run",
    given({}, messagesOf("a", ["hangs once"])),
    withOptions({ maxWorkMs: 1e9 }),
  ],
  [
    "left waiting",
    "waits for twice the backoff",
    given({ backoffMs: [5000] }, messagesOf("a", ["fails once"])),
    withOptions({ backoff: 10_000 }),
  ],
  [
    "run too soon",
    "waits for half of the backoff",
    given({ backoffMs: [5000] }, messagesOf("a", ["fails once"])),
    withOptions({ backoff: 2500 }),
  ],
  [
    "too many attempts",
    "makes one attempt more",
    given({}, messagesOf("a", ["always fails"])),
    withOptions({ attempts: 4 }),
  ],
  [
    "dead letter too soon",
    "makes one attempt fewer",
    given({}, messagesOf("a", ["always fails"])),
    withOptions({ attempts: 2 }),
  ],
  [
    "two at once",
    "has no key",
    given({}, messagesOf("a", ["is healthy", "is healthy"])),
    withOptions({ key: undefined }),
  ],
  [
    "two owners",
    "keeps its leases where no other process looks",
    given({ ...ORDERED, processes: 2 }, []),
    (nc, pipeline, options) =>
      consume(nc, pipeline, { ...options, ordered: { store: testStore() } }),
  ],
  [
    "probe too soon",
    "does not rest between probes",
    given(
      { outage: { isDown: true }, keyed: false },
      messagesOf("a", Array(20).fill("is healthy")),
      [
        ["dependency down", 0, 10_000],
      ],
    ),
    (nc, pipeline, options) =>
      consume(nc, pipeline, { ...options, outage: { ...options.outage as object, backoff: 20 } }),
  ],
  [
    "run while paused",
    "only says that it is paused",
    given({}, messagesOf("a", ["is healthy"]), [["pause", 500, 5000]]),
    async (...args) => {
      const runner = await consume(...args);
      return { ...runner, pause: () => void Object.assign(runner.stats, { state: "paused" }) };
    },
  ],
  [
    "worker ended",
    "closes its connection",
    given({}, []),
    (nc, ...rest) =>
      consume(nc, ...rest).finally(() => (nc as never as AsyncDisposable)[Symbol.asyncDispose]()),
  ],
  [
    "uncaught error",
    "throws in a timer",
    given({}, []),
    (...args) => (setTimeout(() => assert.fail("a bug")), consume(...args)),
  ],
];

for (const [check, flaw, scenario, broken] of BREAKS) {
  Deno.test(`the check "${check}" fails for a worker that ${flaw}`, async () => {
    assert.equal((await simulate(scenario)).failure, undefined);
    assert.equal(
      (await simulate(scenario, typeof broken === "function" ? { consume: broken } : broken))
        .failure?.check,
      check,
    );
  });
}

Deno.test("a failure is shrunk to the messages and faults that it needs", async () => {
  const natures = Array(30).fill("is healthy").with(17, "is rejected");
  const large = given({ processes: 2 }, messagesOf("a", natures), [
    ["kill", 5000, 1000],
    ["cut link", 9000, 1000],
  ]);
  const { scenario, result } = await shrink(
    large,
    (one) => simulate(one, { consume: withOptions({ deadLetter: false }) }),
  );
  assert.match(
    report(scenario, result),
    /messages: 1, faults: 0[^]*processes 1[^]*a17 is published; it is rejected[^]*FAILED, lost: a17/,
  );
});
