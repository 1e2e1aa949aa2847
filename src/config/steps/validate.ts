/** The `validate` step. Its schema is checked too, because a validator ignores unknown keywords. */

import type { OutputUnit, Schema } from "@cfworker/json-schema";
import { Rejected } from "../../core/errors.ts";
import { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { defineStep } from "../../internal/define_step.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { acceptor } from "../../steps/payloads/schema.ts";
import { valueOf } from "../fields/value.ts";
import { peer } from "../peer.ts";
import { count, data, flag, number, oneOf, text, textThat } from "../reading/scalars.ts";
import {
  either,
  entries,
  into,
  isMap,
  list,
  named,
  options,
  type Shape,
} from "../reading/shape.ts";

const FORMATS = [
  ...["date", "time", "date-time", "duration", "email", "hostname", "ipv4", "ipv6", "uuid"],
  ...["uri", "uri-reference", "uri-template", "url", "regex"],
  ...["json-pointer", "json-pointer-uri-fragment", "relative-json-pointer"],
];

function isRegExp(source: string): boolean {
  try {
    return !!new RegExp(source, "u");
  } catch {
    return false;
  }
}

const schema: Shape<unknown> = named("jsonSchema", () => jsonSchemaDefinition);
const pattern = textThat("a regular expression", isRegExp);
const names = list(text, 0);
const typeName = oneOf("type", [
  "object",
  "array",
  "string",
  "number",
  "integer",
  "boolean",
  "null",
]);
// YAML reads `type: null` as no value.
const type = either(
  (value) => value === null,
  { schema: { type: "null" }, read: () => "null" },
  typeName,
);
const mapOf = (value: Shape<unknown>, key = text) =>
  into(entries(key, value, 0), (pairs) => Object.fromEntries(pairs));
const all = (shape: Shape<unknown>, keywords: string) =>
  Object.fromEntries(keywords.split(" ").map((keyword) => [keyword, shape]));

const keywords = options({}, {
  ...all(text, "$schema $id $ref $anchor $comment title description"),
  ...all(text, "contentEncoding contentMediaType"),
  ...all(data, "const default examples"),
  ...all(flag, "uniqueItems deprecated readOnly writeOnly"),
  ...all(number, "minimum maximum exclusiveMinimum exclusiveMaximum multipleOf"),
  ...all(count(0), "minLength maxLength minItems maxItems minContains maxContains"),
  ...all(count(0), "minProperties maxProperties"),
  ...all(schema, "not if then else contains propertyNames additionalProperties additionalItems"),
  ...all(schema, "unevaluatedProperties unevaluatedItems"),
  ...all(list(schema), "allOf anyOf oneOf prefixItems"),
  ...all(mapOf(schema), "properties $defs definitions dependentSchemas"),
  patternProperties: mapOf(schema, pattern),
  dependentRequired: mapOf(names),
  dependencies: mapOf(either(Array.isArray, names, schema)),
  type: either(Array.isArray, list(type), type),
  items: either(Array.isArray, list(schema), schema),
  enum: list(data),
  required: names,
  format: oneOf("format", FORMATS),
  pattern,
}, "keyword");

export const jsonSchemaDefinition: Shape<unknown> = either(
  (value) => typeof value === "boolean",
  { schema: { type: "boolean" }, read: ({ value }) => value },
  {
    schema: { ...keywords.schema, type: "object", patternProperties: { "^x-": {} } },
    read(node, loading) {
      const { value } = node;
      if (value === null) return loading.mistakes.add(node, "must be a JSON Schema, not empty");
      const known = isMap(value) ? new Map([...value].filter(([key]) => !/^x-/.test(key))) : value;
      return keywords.read({ ...node, value: known }, loading);
    },
  },
);

export const validate: Shape<Step> = into(schema, async (read) => {
  const library = await peer(
    "@cfworker/json-schema",
    "use validate",
    import("@cfworker/json-schema"),
  );
  const root = read as Schema;
  const lookup = library.dereference(root);
  for (const part of Object.values(lookup) as Schema[]) {
    if (part.$ref && lookup[part.__absolute_ref__!] === undefined) {
      throw new TypeError(`$ref ${show(part.$ref)} points to nothing in this schema`);
    }
  }
  const draft = /draft-0[467]/.test(root.$schema ?? "") ? "7" : "2020-12";

  const accept = acceptor("validate", {
    "~standard": {
      validate(value) {
        try {
          const { valid, errors } = library.validate(value, root, draft, lookup, false);
          return valid ? { value } : { issues: issuesOf(errors) };
        } catch (cause) {
          throw new Rejected(400, `the value cannot be validated: ${messageOf(cause)}`, { cause });
        }
      },
    },
  });
  return defineStep("validate", (msg) => {
    // Validates a copy, so that the payload's bytes stay unchanged.
    accept(new MutableMsg(msg), valueOf(msg), undefined);
    return msg;
  });
});

/** Keywords whose errors only report that a nested keyword has failed. */
const RELAYS =
  /^(?:\$ref|allOf|if|(?:pattern|additional|unevaluated|prefix)?(?:properties|items))$/i;

function issuesOf(errors: OutputUnit[]): { message: string; path: string[] }[] {
  const causes = errors.filter(({ keyword }) => !RELAYS.test(keyword));
  // The library also calls a property "additional" when it has failed its own schema.
  const known = new Set(
    errors.filter(({ keyword }) => keyword !== "false").map((unit) => unit.instanceLocation),
  );
  return causes
    .filter(({ keyword, instanceLocation }) => keyword !== "false" || !known.has(instanceLocation))
    .map(({ keyword, error, instanceLocation }) => ({
      message: keyword === "false" ? "is not allowed" : error,
      path: instanceLocation.split("/").slice(1)
        .map((key) => decodeURI(key).replaceAll("~1", "/").replaceAll("~0", "~")),
    }));
}
