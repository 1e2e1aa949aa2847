import assert from "node:assert/strict";
import { Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import { metrics, observe } from "@msgpipe/msgpipe/observe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { gate, message, turn } from "../../support/basics.ts";
import { named } from "../awkward.ts";

Deno.test("outcomes are counted by step and by message, beside the runner's stats", async () => {
  const m = metrics();
  const pipeline = new Pipeline(
    s.json<number>(),
    s.filter((n) => n !== 0),
    s.map((n) => n < 0 ? Promise.reject(new Error("down")) : n),
  );
  const items = ["1", "2", "0", "{", "-1"].map((data) => ({ data }));
  const runner = run(items, observe(pipeline, m), { onError() {} });
  m.track(runner, "import");
  await runner.done;

  const { messages, steps, runners } = m.snapshot();
  assert.deepEqual(messages[0].counts, { ok: 2, dropped: 1, rejected: 1, failed: 1 });
  assert.deepEqual(
    steps.map(({ name, counts, latency }) => [name, Object.values(counts), latency.count]),
    [
      ["json", [4, 0, 1, 0], 5],
      ["filter", [3, 1, 0, 0], 4],
      ["map", [2, 0, 0, 1], 3],
    ],
  );
  assert.deepEqual(runners, [{ ...runner.stats, name: "import" }]);
  const lines = m.prometheus().split("\n");
  for (
    const line of [
      `msgpipe_messages_total{pipeline="default",outcome="ok"} 2`,
      `msgpipe_steps_total{pipeline="default",step="json",path="1",outcome="rejected"} 1`,
      `msgpipe_step_duration_seconds_bucket{pipeline="default",step="map",path="3",le="+Inf"} 3`,
      `msgpipe_runner_received_total{runner="import"} 5`,
      `msgpipe_runner_state{runner="import",state="stopped"} 1`,
    ]
  ) assert.ok(lines.includes(line), line);
});

Deno.test("a run is in flight until it ends, and then lands in the bucket of its duration", async () => {
  const m = metrics({ bucketsMs: [0.000001, 3_600_000] });
  const { open, opened } = gate();
  const result = observe(new Pipeline(s.tap(() => opened)), m).transform(message());
  await turn();
  assert.equal(m.snapshot().steps[0].inFlight, 1);
  open();
  await result;
  const { inFlight, latency } = m.snapshot().steps[0];
  assert.deepEqual([inFlight, latency.buckets.map(({ count }) => count)], [0, [0, 1]]);
  assert.ok(latency.sumMs > 0);
  assert.match(m.prometheus(), /le="3600"\} 1\n/);
});

Deno.test("in a flood the counts stay exact, and the histogram trails by less than one gap", () => {
  const m = metrics();
  const pipeline = observe(new SyncPipeline(named("pass")), m);
  const msg = message();
  for (let i = 0; i < 200_000; i++) pipeline.transform(msg);
  const { counts, latency } = m.snapshot().steps[0];
  assert.equal(counts.ok, 200_000);
  assert.ok(latency.count <= 200_000 && latency.count > 200_000 - 63, `${latency.count}`);
});

Deno.test("steps of one name, and labelled pipelines, are kept apart", async () => {
  const m = metrics();
  const twice = new Pipeline(named("same"), named("same"));
  await observe(twice, m.labelled("a")).transform(message());
  await observe(twice, m.labelled("a")).transform(message());
  observe(twice, m.labelled("b"));
  assert.deepEqual(
    m.snapshot().steps.map(({ pipeline, path, counts }) => `${pipeline}${path}=${counts.ok}`),
    ["a1=2", "a2=2", "b1=0", "b2=0"],
  );
});

Deno.test("no label holds a subject, not even a route's", async () => {
  const m = metrics();
  const routes = s.route({ "users.ada": (msg) => msg, ">": s.setSubject("users.other") });
  const pipeline = observe(new Pipeline(routes), m);
  const size = () => m.prometheus().split("\n").length;
  const before = size();
  for (const subject of ["users.ada", "users.bob"]) {
    await pipeline.transform(message("", { subject }));
  }
  assert.doesNotMatch(m.prometheus() + JSON.stringify(m.snapshot()), /users/);
  assert.equal(size(), before);
});

Deno.test("the Prometheus text keeps to its grammar, whatever things are named", () => {
  const m = metrics();
  const name = `a"} 1\nevil{b="\\`;
  observe(new Pipeline(named(name)), m.labelled(name));
  const types: string[] = [];
  const values = new Set<string>();
  for (const line of m.prometheus().trimEnd().split("\n")) {
    if (line.startsWith("# TYPE ")) types.push(line.split(" ")[2]);
    if (line.startsWith("#")) continue;
    assert.match(line, /^\w+\{(?:\w+="(?:[^"\\]|\\["\\n])*",?)+\} [\d.e-]+$/);
    assert.ok(line.startsWith(types.at(-1)!), line);
    values.add(JSON.parse(line.match(/pipeline=("(?:[^"\\]|\\.)*")/)![1]));
  }
  assert.deepEqual([...values], [name]);
  assert.equal(new Set(types).size, types.length);
});

Deno.test("metrics refuses bad buckets, names and runners", () => {
  for (const bucketsMs of [[], [2, 1], [0], [1, Infinity]]) {
    assert.throws(() => metrics({ bucketsMs }), /bucketsMs must be a list of rising numbers/);
  }
  assert.throws(() => metrics().labelled(""), /the name must be text/);
  assert.throws(() => metrics().track(Promise.resolve() as never), /track: runner must be/);
});
