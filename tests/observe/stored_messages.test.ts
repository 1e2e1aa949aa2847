// Log lines about a message from a stream say which one it is.

import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import type { ConsumeOptions } from "@msgpipe/msgpipe/jetstream";
import { logger, observe } from "@msgpipe/msgpipe/observe";
import { tap } from "@msgpipe/msgpipe/steps";
import { withStreams } from "../jetstream/streams.ts";
import { until } from "../support/basics.ts";
import { captureErrors } from "./console.ts";

const failOnBad = new Pipeline(tap((_, msg) => assert.notEqual(msg.string(), "bad")));

/** Runs a good message, and then one that fails twice. Gives the first line of each console error. */
async function errorsOf(pipeline: Pipeline, options: Partial<ConsumeOptions> = {}) {
  await using t = await withStreams();
  await t.send("good", "bad");
  using errors = captureErrors();
  await using runner = await t.start(pipeline, { attempts: 2, onError: undefined, ...options });
  await until(() => runner.stats.dead);
  return errors.seen.map(([, line]) => line);
}

const FAILURES = [1, 2].map((attempt) =>
  `msgpipe: tap failed on "in.a" (IN sequence 2, attempt ${attempt}):`
);
const GAVE_UP = `msgpipe: gave up on "in.a" (IN sequence 2, attempt 2); it is`;

for (const outage of [false, true]) {
  Deno.test(`the default log names each attempt, and then the dead letter, with outage: ${outage}`, async () => {
    const options = { outage: outage && { isDown: () => false } };
    assert.deepEqual(await errorsOf(failOnBad, options), [
      ...FAILURES,
      `${GAVE_UP} a dead letter on "dead.in"`,
    ]);
  });
}

Deno.test("the default log says that a message is discarded, and onError replaces all of it", async () => {
  assert.ok((await errorsOf(failOnBad, { deadLetter: false })).includes(`${GAVE_UP} discarded`));
  assert.deepEqual(await errorsOf(failOnBad, { onError() {} }), []);
});

Deno.test("the logger names the stored message and the attempt, and has a line for a dead letter", async () => {
  const entries: Record<string, unknown>[] = [];
  const write = (line: string) => entries.push(JSON.parse(line));
  await errorsOf(observe(failOnBad, logger({ write })));
  assert.deepEqual(
    entries.map((
      one,
    ) => [one.stream, one.consumer, one.sequence, one.attempt, one.outcome, one.step]),
    [
      ["IN", "c", 1, 1, "ok", undefined],
      ["IN", "c", 2, 1, "failed", "tap"],
      ["IN", "c", 2, 2, "failed", "tap"],
      ["IN", "c", 2, 2, "dead", "tap"],
    ],
  );
});
