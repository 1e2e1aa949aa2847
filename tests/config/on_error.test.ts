import assert from "node:assert/strict";
import type { MutableMsg } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { tap } from "@msgpipe/msgpipe/steps";
import { failureOf, message } from "../support/basics.ts";

/** The messages that reach a step called `keep`. `fail` throws an error of two lines. */
async function kept(steps: string, payload: string): Promise<MutableMsg[]> {
  const all: MutableMsg[] = [];
  const pipeline = await loadPipeline(`steps: [${steps}]`, {
    steps: {
      keep: () => tap((_, msg) => void all.push(msg)),
      fail: () => tap(() => Promise.reject(new Error("first\r\nsecond"))),
    },
  });
  await pipeline.transform(message(payload));
  return all;
}

const REPORT = `[set: { error: "{{$context.error}}", was: "{{$value}}" }, keep]`;
const reportOf = (msg: MutableMsg) => msg.json<{ error: string; was: unknown }>();

Deno.test("onError sets fields on a row that is too short, and later rows go on", async () => {
  const steps = `each: { split: csv, steps: keep, onError: ${REPORT} }`;
  const [first, bad, last] = await kept(steps, "id,qty\na,1\nb\nc,3\n");
  assert.deepEqual([first.value, last.value], [{ id: "a", qty: "1" }, { id: "c", qty: "3" }]);
  assert.match(reportOf(bad).error, /line 3: 1 cell/);
  assert.equal(reportOf(bad).was, "b");
});

Deno.test("onError sets fields on whatever else has none", async () => {
  const cases: [string, string, unknown][] = [
    [`each: { split: ndjson, steps: keep, onError: ${REPORT} }`, "oops", "oops"],
    [`each: { split: lines, steps: fail, onError: ${REPORT} }`, "text", "text"],
    [`json, each: { split: items, steps: fail, onError: ${REPORT} }`, "[5]", 5],
    [`recover: { steps: json, onError: ${REPORT} }`, "oops", "oops"],
  ];
  for (const [steps, payload, was] of cases) {
    assert.equal(reportOf((await kept(steps, payload))[0]).was, was, steps);
  }
});

Deno.test("onError that sets no field passes an unreadable payload on as it came", async () => {
  const onError = "[filter: { field: id, exists: false }, keep]";
  const all = await kept(
    `each: { split: csv, steps: correlate, onError: ${onError} }`,
    "a,b\n1,2\n3",
  );
  assert.deepEqual(all.map((msg) => [msg.string(), msg.value]), [["3", undefined]]);
});

Deno.test("after onError, an unreadable payload is no empty object", async () => {
  const error = await failureOf(kept("recover: { steps: json, onError: keep }, pick: a", "oops"));
  assert.match(error.message, /has no value/);
});

Deno.test("when onError refuses a part too, the first cause is still told", async () => {
  const steps = `each: { split: csv, steps: keep, onError: { setSubject: "bad.{{id}}" } }`;
  const error = await failureOf(kept(steps, "id,qty\na,1\nb\n"));
  assert.match(error.message, /^id is missing \(in onError, after .*line 3: 1 cell/);
});

Deno.test("a failure's text goes into a header on one line", async () => {
  const onError = `[setHeader: { name: Why, value: "x: {{$context.error}}" }, keep]`;
  const [msg] = await kept(`recover: { steps: fail, onError: ${onError} }`, "");
  assert.equal(msg.headers!.get("Why"), "x: first second");
});
