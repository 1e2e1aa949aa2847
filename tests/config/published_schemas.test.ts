/** `validate` with schemas as SchemaStore, OpenAPI descriptions and code generators write them. */

import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { checkPipeline } from "../../src/config/load.ts";
import { captureWarnings, message } from "../support/basics.ts";
import { refuses } from "./support.ts";

const DRAFT_4 = "http://json-schema.org/draft-04/schema#";
const DRAFT_7 = "http://json-schema.org/draft-07/schema#";
const file = (schema: unknown) => JSON.stringify({ steps: ["json", { validate: schema }] });

/** Asserts that the schema loads with just these warnings, and which values it lets through. */
async function sorts(schema: unknown, good: unknown[], bad: unknown[], expected: RegExp[] = []) {
  const { pipeline, warnings } = await checkPipeline(file(schema));
  assert.equal(warnings.length, expected.length, JSON.stringify(warnings));
  expected.forEach((pattern, i) => assert.match(warnings[i].message, pattern));
  for (const value of good) await pipeline.transform(message(JSON.stringify(value)));
  for (const value of bad) {
    const result = pipeline.transform(message(JSON.stringify(value)));
    await assert.rejects(result, { code: 400, message: /^(?!.*cannot be validated)/ });
  }
}

Deno.test("annotations load with no warning, whatever they hold", () =>
  sorts(
    {
      type: "integer",
      format: "int64",
      description: "Such as ${HOME}, or ${{ secrets.ID }}",
      markdownDescription: "An **id**",
      deprecationMessage: "Use `key`",
      default: "${ID}",
      example: { type: "order", $ref: "elsewhere.json" },
      examples: ["${ID}"],
      externalDocs: { url: "https://example.com" },
      nullable: false,
      "x-go-type": { type: "int64" },
    },
    [7],
    ["7", null],
  ));

Deno.test("a likely misspelling of a keyword or a format is a mistake", async () => {
  const keywords = {
    requierd: "required",
    Required: "required",
    min_items: "minItems",
    additonalPropertes: "additionalProperties",
    tpye: "type",
    ref: "$ref",
    max: "maximum",
    minLen: "minLength",
  };
  for (const [typed, meant] of Object.entries(keywords)) {
    const advice = new RegExp(`"${typed}"; did you mean "${meant.replace("$", "\\$")}"`);
    await refuses(file({ items: { [typed]: 1 } }), advice);
  }
  for (const [format, meant] of [["datetime", "date-time"], ["emial", "email"], ["URI", "uri"]]) {
    await refuses(file({ format }), new RegExp(`did you mean "${meant}"`));
  }
});

Deno.test("a field that stands outside of properties is a mistake", async () => {
  for (const $schema of [undefined, DRAFT_4]) {
    for (const name of ["qty", "id"]) {
      await refuses(file({ $schema, [name]: { type: "integer" } }), /put it under "properties"/);
    }
  }
});

Deno.test("what other validators may check is ignored, with a warning", async () => {
  await sorts({ type: "string", nullable: true }, ["a"], [null], [/add "null" to "type"/]);
  await sorts({ discriminator: { propertyName: "kind" } }, [{}], [], [/"discriminator" is ign/]);
  await sorts({ divisibleBy: 2 }, [3], [], [/draft-03.*use "multipleOf"/]);
  await sorts({ isSorted: true }, [[2, 1]], [], [/unknown keyword "isSorted" is ignored/]);
  for (const format of ["phone", "urn", "iri", "iri-reference", "uuid4", "date-time-rfc-2822"]) {
    await sorts({ type: "string", format }, ["?"], [1], [new RegExp(`"${format}" is not checked`)]);
  }
});

Deno.test("a test beside a $ref is ignored up to draft 7, with a warning", async () => {
  const schema = (beside: object) => ({
    properties: { to: { $ref: "#/definitions/address", description: "Where", ...beside } },
    definitions: { address: { type: "object" } },
  });
  const zip = schema({ required: ["zip"] });
  await sorts(zip, [{ to: { zip: 1 } }], [{ to: {} }]);
  await sorts({ $schema: DRAFT_7, ...zip }, [{ to: {} }], [{ to: 1 }], [/"required" beside/]);
  await sorts({ $schema: DRAFT_7, ...schema({ type: "object" }) }, [{ to: {} }], [{ to: 1 }]);
});

Deno.test("loadPipeline prints a warning once, with the place of its first cause", async () => {
  using warnings = captureWarnings();
  await loadPipeline(`steps:
  - validate:
      properties:
        a: { type: string, nullable: true }
        b: { type: string, nullable: true }`);
  assert.equal(warnings.seen.length, 1);
  assert.match(`${warnings.seen}`, /line 4, steps\[0\]\.validate\.properties\.a\.nullable: Open/);
});

Deno.test("a draft-04 schema has its id and its exclusive bounds", async () => {
  const schema = {
    $schema: DRAFT_4,
    id: "https://example.com/order.json#",
    properties: {
      id: { $ref: "#key" },
      qty: { $ref: "https://example.com/order.json#/definitions/qty" },
    },
    definitions: {
      key: { id: "#key", type: "string" },
      qty: { minimum: 0, exclusiveMinimum: true, maximum: 9, exclusiveMaximum: false },
    },
  };
  await sorts(schema, [{ id: "a", qty: 9 }, { qty: 0.5 }], [{ id: 1 }, { qty: 0 }, { qty: 10 }]);
  await sorts({ maximum: 1, exclusiveMaximum: true }, [0], [1]);
});

Deno.test("the refusal of an old draft's form names the draft", async () => {
  await refuses(file({ id: "order.json" }), /"id" is a keyword of draft-04; name that draft/);
  await refuses(file({ properties: { a: { required: true } } }), /draft-03, which is not read/);
  await refuses(file({ exclusiveMinimum: true }), /needs a "minimum"/);
});

Deno.test("a $ref leads anywhere in the schema, and only what it leads to is read", async () => {
  const schemas = {
    Order: { properties: { id: { $ref: "#/components/schemas/id" }, next: { $ref: "#" } } },
    id: { $ref: "#/shared/a~1b%20c/0" },
    Unused: { $ref: "other.yaml#/Thing" },
  };
  const shared = { "a/b c": [{ type: "integer" }] };
  const schema = { $ref: "#/components/schemas/Order", components: { schemas }, shared };
  await sorts(schema, [{ id: 1, next: { id: 2 } }], [{ id: "1" }, { next: { id: "2" } }]);
  await refuses(file({ $ref: "#/x-all/a", "x-all": { a: { requierd: [] } } }), /"required"\?/);
});

Deno.test("a $ref may lead into a component before another leads to the whole of it", () => {
  const at = (path: string) => ({ $ref: `#/components/schemas/${path}` });
  const schemas = {
    Id: { type: "integer" },
    Order: { properties: { id: at("Id") } },
    To: at("Order"),
  };
  const schema = { prefixItems: [at("Order/properties/id"), at("To")], components: { schemas } };
  return sorts(schema, [[1, { id: 1 }]], [["1"], [1, { id: "1" }]]);
});

Deno.test("a $ref to another file is refused, and the advice makes it load", async () => {
  const order = { $id: "https://example.com/order.json", items: { $ref: "item.json" } };
  await refuses(file(order), /items\.\$ref: .*not fetched; copy that schema into "\$defs"/);
  const item = { $ref: "#/$defs/qty", $defs: { qty: { minimum: 1 } } };
  const copy = { ...item, $id: "https://example.com/item.json" };
  await sorts({ ...order, $defs: { copy, qty: false } }, [[1]], [[0]]);
  await refuses(file({ ...order, $defs: { a: copy, b: copy } }), /names two parts/);
});

Deno.test("the name of a definition may hold a variable", async () => {
  const schema = { $ref: "#/$defs/${KIND}", $defs: { "${KIND}": { type: "string" } } };
  const pipeline = await loadPipeline(file(schema), { vars: { KIND: "order" } });
  await assert.rejects(pipeline.transform(message("1")), /Expected "string"/);
});

Deno.test("a field of dependencies may be named like a keyword", () =>
  sorts({ dependencies: { id: ["kind"], $ref: ["id"] } }, [{ id: 1, kind: 1 }], [{ id: 1 }]));

Deno.test("a pattern may escape any punctuation, but not a letter with no meaning", async () => {
  await sorts({ pattern: "^[\\w-.]+\\-\\_\\d$" }, ["a.b-_1"], ["a b-_1"]);
  await sorts({ pattern: "^.$" }, ["😀"], ["ab"]);
  for (const pattern of ["\\Aa\\z", "\\p{L}\\-"]) {
    await refuses(file({ pattern }), /must be a regular expression/);
  }
});

Deno.test("a value beyond a bound is told which way it is wrong", async () => {
  const pipeline = await loadPipeline(file({ exclusiveMinimum: 0, maxProperties: 1 }));
  await assert.rejects(pipeline.transform(message("0")), /0 is less than or equal to 0\./);
  await assert.rejects(pipeline.transform(message(`{"a":1,"b":2}`)), /more than 1 properties/);
});
