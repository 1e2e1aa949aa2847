import assert from "node:assert/strict";
import { tap } from "@msgpipe/msgpipe/steps";
import { checkPipeline } from "../../../src/config/load.ts";
import { message } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";

Deno.test("a step that reads the value before any decodes it is warned of, by line", async () => {
  const steps = "  - correlate\n  - set: { a: 1 }\n  - pick: a";
  const { pipeline, warnings } = await checkPipeline(`steps:\n${steps}`);
  assert.deepEqual(warnings, [{
    line: 3,
    path: "steps[1]",
    message: "reads the value, but no step has decoded one; put json, text or decode first",
  }]);
  await assert.rejects(pipeline.transform(message("{}")), /has no value/);

  const fixed = await checkPipeline(`steps:\n  - json\n${steps}`);
  assert.deepEqual(fixed.warnings, []);
  assert.deepEqual((await fixed.pipeline.transform(message("{}"))).value, { a: 1 });
});

/** Steps, and the paths of those that are warned of. */
const CASES: [string, ...string[]][] = [
  ["filter: { field: a, exists: true }", "steps[0]"],
  ["filter: { field: $subject, startsWith: a }, setSubject: '{{$headers.To}}'"],
  ["filter: { expression: '$context.list[a > 1].b = $subject' }"],
  ["filter: { expression: a > 1 }", "steps[0]"],
  ["map: '$subject', pick: a"],
  ["publish: 'out.{{$value}}'", "steps[0]"],
  ["validate: true", "steps[0]"],
  ["json, gzip, pick: a", "steps[2]"],
  ["json, request: a, pick: a", "steps[2]"],
  ["json, request: { subject: a, into: b }, pick: a"],
  ["each: { split: items, steps: { pick: a } }", "steps[0]"],
  ["each: { split: csv, steps: { pick: a }, onError: { set: { a: 1 } } }, pick: a", "steps[1]"],
  ["retry: { steps: json }, pick: a"],
  ["dedupe: { key: '{{id}}', steps: json }", "steps[0]"],
  ["route: { a: [json, pick: a], b: { pick: a } }", "steps[0].route.b"],
  ["route: { a: json, b: text }, pick: a"],
  ["broadcast: [json], pick: a", "steps[1]"],
  ["own, pick: a"],
  ["json, use: picks"],
  ["broadcast: [use: picks, use: picks]", "pipelines.picks"],
];

Deno.test("warnings follow the value through branches, parts and named pipelines", async () => {
  await using nats = await setUp();
  const options = { nc: nats.nc, steps: { own: () => tap(() => {}) } };
  for (const [steps, ...paths] of CASES) {
    const source = `steps: [${steps}]\npipelines: { picks: { pick: a } }`;
    const { warnings } = await checkPipeline(source, options);
    assert.deepEqual(warnings.map(({ path }) => path), paths, steps);
  }
});

Deno.test("a key that has swallowed its value, after a no-break space, is warned of", async () => {
  const { warnings } = await checkPipeline("steps: [json, set: { a:\u00a01 }]");
  assert.match(warnings[0].message, /^has no value, and holds a no-break space \(U\+00A0\)/);
});
