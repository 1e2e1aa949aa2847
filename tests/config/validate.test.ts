/** The large inputs here would take minutes or years in more than linear time. */

import assert from "node:assert/strict";
import { type Schema, Validator } from "@cfworker/json-schema";
import * as fc from "fast-check";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { failureOf, message } from "../support/basics.ts";
import { refuses, rejection, through } from "./support.ts";

/** A function that says whether a value fits the schema. */
async function fitting(schema: unknown) {
  const pipeline = await loadPipeline({ steps: ["json", { validate: schema }] });
  return (value: unknown) =>
    pipeline.transform(message(JSON.stringify(value))).then(() => true, (error) => {
      assert.equal(error.name, "Rejected");
      assert.doesNotMatch(error.message, /cannot be validated/);
      return false;
    });
}

async function sorts(schema: unknown, good: unknown[], bad: unknown[]) {
  const fits = await fitting(schema);
  for (const value of [...good, ...bad]) {
    assert.equal(await fits(value), good.includes(value), JSON.stringify(value).slice(0, 80));
  }
}

Deno.test("a url is a link to a domain or a public address", () =>
  sorts({ format: "url" }, [
    "https://www.northernbuildingsupplies.example?ref=mail",
    "http://a.example#top",
    "HTTP://al:pw@a-b.example:8080/x?y=@z",
    "ftp://bücher.example/",
    "https://xn--bcher-kva.xn--p1ai",
    "http://223.255.255.254",
    "http://172.32.0.1",
  ], [
    `https://www.${"a".repeat(100_000)}!`,
    `https://${"a@a.bc/".repeat(100_000)} `,
    "mailto:al@a.example",
    "http://localhost",
    "http://localhost/@a.example",
    "http://@a.example",
    "http://a.example/a b",
    "http://-a.example",
    "http://a..example",
    "http://a.example:1",
    "http://a.b1",
    ...["10.0.0.1", "127.0.0.1", "172.16.0.1", "224.0.0.1", "1.1.1.255"].map((ip) =>
      `http://${ip}`
    ),
  ]));

Deno.test("a regex is checked without building its tables, up to a length", async () => {
  const good = ["\\p{L}".repeat(1600), "[\\P{Lu}a]", "\\\\p"];
  await sorts({ format: "regex" }, good, ["\\p{Nope}", "\\\\p{L}", "[\\p{L}-z]", "(", "a\\Z"]);
  const text = await rejection("validate: { not: { format: regex } }", "a".repeat(8193));
  assert.match(text, /^413 .*at most 8192 characters/);
});

Deno.test("uniqueItems compares by content, and copes with a long list", async () => {
  const long = Array.from({ length: 50_000 }, (_, id) => ({ id }));
  await sorts(
    { uniqueItems: true },
    [long, [1, "1", [1], { 0: 1 }, true, "true", null, [], {}], [[1, 2], [2, 1]]],
    [[...long, { id: 7 }], [{ a: 1, b: [2] }, { b: [2], a: 1 }]],
  );
  assert.match(await rejection("validate: { uniqueItems: true }", [1, 2, 2, 1, 1]), /0 and 3\.$/);
});

Deno.test("a pattern that JavaScript would take years over gets its answer", async () => {
  const [pattern, name] = [
    "^([A-Za-z]+ ?)*$",
    "Maria Theresia Walburga Amalia Christina".repeat(9),
  ];
  await sorts({ pattern }, [name], [`${name}.`]);
  await sorts({ patternProperties: { [pattern]: false } }, [{ [`${name}.`]: 1 }], [{ [name]: 1 }]);
});

Deno.test("branches that lead back to one $ref check each value once", async () => {
  const operation = (op: string) => ({
    required: ["op"],
    properties: { op: { const: op }, of: { $ref: "#" } },
  });
  const nest = (core: unknown) => Array(100).fill(0).reduce((of) => ({ op: "not", of }), core);
  const schema = { oneOf: [operation("not"), operation("abs")] };
  await sorts(schema, [nest({ op: "abs" })], [nest({ op: "x" })]);
});

Deno.test("any number of faults is counted, and the first 1,000 are kept", async () => {
  const value = { ["k".repeat(200_000)]: Array(200_000).fill(0) };
  const steps = "validate: { additionalProperties: { items: { type: string } } }";
  const error = await failureOf(through(steps, value));
  assert.match(error.message, /; and 199980 more$/);
  assert.equal(error.cause.length, 1000);
  await sorts({ anyOf: [{ items: false }, true] }, [Array(200_000).fill(0)], []);
});

Deno.test("unevaluatedProperties does not see what a keyword outside its schema has checked", () =>
  sorts(
    {
      $ref: "#/$defs/a",
      anyOf: [{ unevaluatedProperties: false }],
      $defs: { a: { properties: { a: true } } },
    },
    [{}],
    [{ a: 1 }],
  ));

Deno.test("annotations load, and what is not supported is called that", async () => {
  const contentSchema = { $ref: "https://example.com/other", required: ["a"] };
  await sorts({ contentMediaType: "application/json", contentSchema, $vocabulary: {} }, ["{}"], []);
  await refuses(
    "steps: [validate: { $dynamicRef: '#a' }]",
    /\$dynamicRef is not supported; use \$ref/,
  );
  await refuses("steps: [validate: { contentShema: {} }]", /did you mean "contentSchema"/);
});

const key = fc.constantFrom("a", "b", "ab");
const few = <T>(item: fc.Arbitrary<T>) => fc.array(item, { minLength: 1, maxLength: 3 });
const byKey = <T>(item: fc.Arbitrary<T>) => fc.dictionary(key, item, { maxKeys: 2 });
const value = fc.memo((depth): fc.Arbitrary<unknown> => {
  const single = fc.constantFrom(0, 1, "a", "ab", null, []);
  return depth > 1 ? fc.oneof(single, few(value()), byKey(value())) : single;
});
const schema = fc.memo((depth): fc.Arbitrary<unknown> => {
  const simple = fc.constantFrom(true, false, { type: "string" }, { minimum: 1 });
  if (depth <= 1) return simple;
  const inner = schema();
  const each = (keywords: string, content: fc.Arbitrary<unknown>) =>
    keywords.split(" ").map((keyword) => fc.tuple(fc.constant(keyword), content));
  const entry = fc.oneof(
    ...each("not if then else propertyNames additionalProperties unevaluatedProperties", inner),
    ...each("items additionalItems unevaluatedItems contains", inner),
    ...each("allOf anyOf oneOf prefixItems items", few(inner)),
    ...each("properties patternProperties dependentSchemas dependencies", byKey(inner)),
    ...each("dependencies dependentRequired", byKey(few(key))),
    ...each("minContains maxContains maxItems", fc.nat(2)),
    ...each("enum", few(value(2))),
    ...each("uniqueItems", fc.constant(true)),
  );
  return fc.oneof(
    { arbitrary: simple, weight: 1 },
    { arbitrary: fc.array(entry, { maxLength: 6 }).map(Object.fromEntries), weight: 3 },
  );
});

Deno.test("any schema gives the verdicts that the library's own walk gives", async () => {
  const values = fc.array(value(3), { minLength: 10, maxLength: 10 });
  await fc.assert(
    fc.asyncProperty(schema(3), values, async (schema, values) => {
      const fits = await fitting(schema);
      const library = new Validator(JSON.parse(JSON.stringify(schema)) as Schema, "2020-12", false);
      for (const value of values) assert.equal(await fits(value), library.validate(value).valid);
    }),
    { seed: 20_240_131, numRuns: 400 },
  );
});
