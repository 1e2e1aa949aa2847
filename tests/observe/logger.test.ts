import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { logger, type LoggerOptions, observe } from "@msgpipe/msgpipe/observe";
import * as s from "@msgpipe/msgpipe/steps";
import { message } from "../support/basics.ts";

async function linesFor(pipeline: Pipeline, payloads: string[], options: LoggerOptions = {}) {
  const lines: string[] = [];
  const observed = observe(pipeline, logger({ ...options, write: (line) => lines.push(line) }));
  for (const data of payloads) await observed.transform(message(data)).catch(() => {});
  return lines;
}

Deno.test("the logger writes one line of JSON for each message, with the step that ended it", async () => {
  const pipeline = new Pipeline(
    s.setSubject("elsewhere"),
    s.json(),
    s.filter((n) => n),
    s.tap((n) => n === 2 && Promise.reject(new RangeError("two\nlines"))),
  );
  const entries = (await linesFor(pipeline, ["1", "0", "{", "2"])).map((line) => {
    const { time, durationMs, subject, ...rest } = JSON.parse(line);
    assert.ok(Date.parse(time) > 0 && durationMs >= 0 && subject === "test" && !/\n/.test(line));
    return rest;
  });
  assert.deepEqual(entries, [
    { outcome: "ok" },
    { outcome: "dropped", step: "filter", error: "Dropped", reason: "filtered out" },
    { outcome: "rejected", step: "json", error: "400" },
    { outcome: "failed", step: "tap", error: "RangeError", reason: "two\nlines" },
  ]);
});

Deno.test("the payload is logged only when asked for, also where an error quotes it", async () => {
  const byHand = s.tap((_, msg) => msg.json());
  for (const step of [s.json(), byHand, s.each(s.lines(), byHand)]) {
    const pipeline = new Pipeline(step);
    assert.doesNotMatch((await linesFor(pipeline, ["secret"]))[0], /secret/);
    const asked = JSON.parse((await linesFor(pipeline, ["secret"], { payload: true }))[0]);
    assert.equal(asked.payload, "secret");
    assert.match(asked.reason, /secret/);
  }
});

Deno.test("a line holds no character that a terminal or a log reader would act on", async () => {
  const data = "a\u2028\u009b\u202e\u{10ffff}";
  const [line] = await linesFor(new Pipeline(), [data], { payload: true });
  assert.match(line, /^[ -~]+$/);
  assert.equal(JSON.parse(line).payload, data);
  assert.throws(() => logger({ payload: "no" as never }), /payload must be true or false/);
});
