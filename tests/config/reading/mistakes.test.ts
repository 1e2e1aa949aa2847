import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { failureOf } from "../../support/basics.ts";
import { latin1 } from "../../support/files.ts";
import { mistakesOf, refuses } from "../support.ts";

const FAULTY = `version: 1
steps:
  - jsno
  - retry:
      atempts: 3
      steps:
        - timeout: { ms: soon, steps: gzip }
  - use: claen
  - convert: { qty: interger }
  - filter: { field: $header.Tenant, equal: x }
  - validate: { type: object, requierd: [id] }
  - each: { split: cvs, steps: audti }
  - setSubject: \${SHOPP}.new
  - setHeader: { name: A }
  - publish: out
pipelines:
  clean: { maxBytes: 0 }
`;

Deno.test("all mistakes are reported together, with lines and nearest names", async () => {
  const options = { vars: { SHOP: "north" }, steps: { audit: () => <M>(msg: M) => msg } };
  const expected = [
    `line 3, steps[0]: unknown step "jsno"; did you mean "json"?`,
    `line 5, steps[1].retry.atempts: unknown option "atempts"; did you mean "attempts"?`,
    `line 7, steps[1].retry.steps[0].timeout.ms: must be milliseconds from 1 to 2147483647, not "soon"`,
    `line 8, steps[2].use: unknown pipeline "claen"; did you mean "clean"?`,
    `line 9, steps[3].convert.qty: unknown type "interger"; did you mean "integer"?`,
    `line 10, steps[4].filter.field: unknown part of a message "$header"; did you mean "$headers"? (\\$ starts a key with $)`,
    `line 10, steps[4].filter.equal: unknown test "equal"; did you mean "equals"?`,
    `line 11, steps[5].validate.requierd: unknown keyword "requierd"; did you mean "required"?`,
    `line 12, steps[6].each.split: unknown splitter "cvs"; did you mean "csv"?`,
    `line 12, steps[6].each.steps: unknown step "audti"; did you mean "audit"?`,
    `line 13, steps[7].setSubject: unknown variable "SHOPP"; did you mean "SHOP"?`,
    `line 14, steps[8].setHeader: needs "value"`,
    `line 15, steps[9].publish: needs a connection; pass "nc" to loadPipeline`,
    `line 17, pipelines.clean.maxBytes: must be a whole number, 1 or more, not 0`,
  ];
  for (const eol of ["\n", "\r\n", "\r"]) {
    assert.deepEqual(await mistakesOf(FAULTY.replaceAll("\n", eol), options), expected);
  }
});

Deno.test("mistakes are data too, with a line for JSON text and none for an object", async () => {
  const description = { steps: ["json", "gzpi"] };
  const mistake = { path: "steps[1]", message: `unknown step "gzpi"; did you mean "gzip"?` };
  const of = async (source: string | object) => (await failureOf(loadPipeline(source))).mistakes;
  assert.deepEqual(await of(JSON.stringify(description, null, 2)), [{ line: 4, ...mistake }]);
  assert.deepEqual(await of(description), [{ line: undefined, ...mistake }]);
});

Deno.test("like mistakes on one line are all listed", async () => {
  const found = await mistakesOf(`{"steps":[{"maxBytes":0},{"maxBytes":0}]}`);
  assert.deepEqual(found.map((text) => text.split(":")[0]), [
    "line 1, steps[0].maxBytes",
    "line 1, steps[1].maxBytes",
  ]);
});

Deno.test("a mistake is listed once, however often it is aliased or used", async () => {
  await refuses("steps:\n  - &a { maxBytes: 0 }\n  - *a\n", /^line 2, steps\[0\]/);
  await refuses("pipelines: { a: jsno }\nsteps: [use: a, use: a]", /^line 1, pipelines\.a/);
});

const SINGLE: Record<string, [string, RegExp]> = {
  "a name like no other": ["steps: [frobnicate]", /use one of json, text, /],
  "a misspelt required option": ["steps: [retry: { step: json }]", /did you mean "steps"/],
  "a name from the prototype": ["steps: [constructor]", /unknown step "constructor"/],
  "an option that is not indented": [
    "steps:\n  - retry:\n    attempts: 3",
    /^line 3, .*indent it under "retry"/,
  ],
  "a repeated key": ["steps: []\nsteps: [json]", /^line 2, steps: also given on line 1/],
  "options for a step that has none": ["steps: [json: { strict: true }]", /takes no options/],
  "a later version": ["version: 2\nsteps: []", /^line 1, version: must be 1, .* not 2/],
  "a second document": ["steps: []\n---\nsteps: []", /^line 2: a second document/],
  "an empty file": ["", /needs "steps"/],
  "a tag": ["steps: [pick: !!js/function x]", /^line 1: Unresolved tag/],
  "an alias with no anchor": ["steps: [set: { a: *a }]", /no anchor &a/],
  "a template with no quotes": ["steps:\n  - set:\n      a: {{id}}", /^line 3, .*in quotes/],
  "an open template": [`steps: [setSubject: "a.{{id"]`, /{{ needs a path and }}/],
  "a subject with a space": [`steps: [setSubject: "a b.{{id}}"]`, /must be a subject/],
  "a header with a line break": [`steps: [setHeader: { name: A, value: "a\\nb" }]`, /line break/],
  "a pattern that is none": [`steps: [route: { "a.>.b": json }]`, /a pattern must be/],
  "an empty key in a path": ["steps: [pick: a..b]", /a path must be/],
  "a path outside the value": ["steps: [set: { $subject: a }]", /inside the value/],
  "a fixed key for dedupe": ["steps: [dedupe: { key: id, steps: json }]", /a field in it/],
  "a test with no field": ["steps: [filter: { equals: 1 }]", /needs "field"/],
  "a field with no test": ["steps: [filter: { field: a }]", /and a test/],
  "a reference to nothing": [`steps: [validate: { $ref: "#/$defs/a" }]`, /points to nothing/],
  "a faulty regular expression": [`steps: [validate: { pattern: "(" }]`, /regular expression/],
  "a wrong option for csv": [
    "steps: [each: { split: { csv: { delimiter: ab } }, steps: json }]",
    /split\.csv: csv: delimiter must be one character/,
  ],
};

for (const [what, [source, mistake]] of Object.entries(SINGLE)) {
  Deno.test(`${what} is one mistake, found when loading`, () => refuses(source, mistake));
}

Deno.test("text that is no YAML is reported at its line, with the likely cure", async () => {
  const first = async (source: string) => (await mistakesOf(source))[0];
  assert.match(await first("steps:\n\t- json"), /^line 2: Tabs are not allowed/);
  assert.match(await first("steps:\n  - { publish: ${X} }"), /^line 2: .*\${…} .* in quotes/);
  for (const pattern of [">", "*.a"]) {
    assert.match(await first(`steps:\n  - route:\n      ${pattern}: json`), /^line 3: .*in quotes/);
  }
});

Deno.test("a file in a legacy code page is refused at its line", async () => {
  await refuses(latin1("steps:\n  - pick: caf\xe9\n"), /^line 2: .*save it as UTF-8/);
});

Deno.test("a number that would lose a part of what was typed is refused", async () => {
  for (const typed of ["007", "+4930123", "+12345678901234567890", "123e456", ".inf"]) {
    await refuses(`steps: [set: { a: ${typed} }]`, /would not survive as a number/);
  }
});

Deno.test("an object that holds code is refused", async () => {
  const [first] = await mistakesOf({ steps: [() => {}] });
  assert.match(first, /^steps\[0\]: must be plain data, not a function/);
});

Deno.test("a character that only looks like a space is named", async () => {
  const sources = [
    "version:\u00a01\nsteps: [json]",
    "steps:\n  - maxBytes:\u00a05",
    "steps:\n  - json\n\u00a0\u00a0- text",
    "steps:\u00a0\n  - json",
  ];
  for (const source of sources) {
    assert.match((await mistakesOf(source)).join(), /has a no-break space \(U\+00A0\)/, source);
  }
  await refuses("steps: [json\u200b]", /an invisible character \(U\+200B\)/);
  await loadPipeline("steps: [json, set: { a: '1\u00a0kg' }] # 1\u00a0kg");
});
