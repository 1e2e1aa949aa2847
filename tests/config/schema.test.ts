import assert from "node:assert/strict";
import { type Schema, Validator } from "@cfworker/json-schema";
import { parse } from "yaml";
import { pipelineSchema } from "@msgpipe/msgpipe/config";
import * as steps from "@msgpipe/msgpipe/steps";
import { mistakesOf } from "./support.ts";

const read = (path: string) => Deno.readTextFileSync(new URL(path, import.meta.url));
const FIXTURE = read("../fixtures/pipeline.v1.yaml");
const accepts = (yaml: string, own?: string[]) =>
  new Validator(pipelineSchema(own) as Schema, "7").validate(parse(yaml, { merge: true })).valid;
const NAMES = Object.keys((pipelineSchema() as Schema).$defs.step.anyOf[1].properties);

Deno.test("pipeline.schema.json is what scripts/config_schema.ts would write", () => {
  assert.deepEqual(JSON.parse(read("../../pipeline.schema.json")), pipelineSchema());
});

Deno.test("the schema accepts the stored file, once it knows the file's own step", () => {
  assert.equal(accepts(FIXTURE, ["sign"]), true);
  assert.equal(accepts(FIXTURE), false);
});

Deno.test("the schema accepts the examples", () => {
  for (const name of ["clean_cells", "enrich_order", "order_total"]) {
    assert.equal(accepts(read(`../../examples/pipelines/${name}.yaml`)), true, name);
  }
});

Deno.test("the schema and the loader refuse the same faults of form", async () => {
  for (
    const yaml of [
      "{}",
      "{ version: 2, steps: [] }",
      "{ step: [], steps: [] }",
      "steps: [jsno]",
      "steps: [retry]",
      "steps: [{ json: , gzip: }]",
      "steps: [maxBytes: 0]",
      "steps: [retry: { steps: json, atempts: 1 }]",
      "steps: [filter: { field: a }]",
      "steps: [filter: { equals: a }]",
      "steps: [convert: { a: float }]",
      "steps: [validate: { requierd: [a] }]",
      "steps: [each: { split: cvs, steps: json }]",
      "steps: [encrypt: secret]",
      "{ steps: [], pipelines: { a: [jsno] } }",
    ]
  ) {
    assert.equal(accepts(yaml), false, yaml);
    await mistakesOf(yaml);
  }
});

Deno.test("every step has a name in the format, but for splitters and those for code alone", () => {
  assert.deepEqual(
    Object.keys(steps).filter((name) => !NAMES.includes(name)),
    "batch gather items lines named ndjson offload once provide restore scan tap".split(" "),
  );
});

Deno.test("every step of the format is in the manual, and in the stored file unless it is newer", () => {
  const manual = read("../../docs/pipeline-files.md");
  assert.deepEqual(NAMES.filter((name) => !new RegExp(`\\b${name}\\b`).test(FIXTURE)), ["map"]);
  assert.deepEqual(NAMES.filter((name) => !new RegExp(`\`${name}[:\`]`).test(manual)), []);
});
