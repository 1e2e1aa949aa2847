/** Reads a JSON Schema. Its keywords are checked, because a validator ignores unknown ones. */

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
import { compiles } from "./formats.ts";

const FORMATS = [
  ...["date", "time", "date-time", "duration", "email", "hostname", "ipv4", "ipv6", "uuid"],
  ...["uri", "uri-reference", "uri-template", "url", "regex"],
  ...["json-pointer", "json-pointer-uri-fragment", "relative-json-pointer"],
];

/** What JSON Schema defines and `validate` does not check, with what to write instead. */
const UNSUPPORTED_KEYWORDS = new Map([
  ["$dynamicRef", "$ref"],
  ["$recursiveRef", "$ref"],
  ["$dynamicAnchor", "$anchor"],
  ["$recursiveAnchor", "$anchor"],
]);
const UNSUPPORTED_FORMATS = new Map<unknown, string>([
  ["idn-email", "email"],
  ["idn-hostname", "hostname"],
  ["iri", "uri"],
  ["iri-reference", "uri-reference"],
]);

export const schema: Shape<unknown> = named("jsonSchema", () => jsonSchemaDefinition);
const pattern = into(textThat("a regular expression", compiles), async (source, loading, node) => {
  await loading.patterns.add(new RegExp(source, "u"), node, false);
  return source;
});
const knownFormat = oneOf("format", FORMATS);
const format: Shape<string> = {
  schema: knownFormat.schema,
  read(node, loading) {
    const instead = UNSUPPORTED_FORMATS.get(node.value);
    if (!instead) return knownFormat.read(node, loading);
    const fix = `use a "pattern", or ${instead} if the text is ASCII`;
    return loading.mistakes.add(node, `the format ${node.value} is not supported; ${fix}`);
  },
};
/** An annotation whose content is never looked at. */
const ignored: Shape<unknown> = { schema: {}, read: () => null };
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
  ...all(ignored, "contentSchema $vocabulary"),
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
  format,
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
      if (!isMap(value)) return keywords.read(node, loading);
      const known = new Map(value);
      for (const [key, inner] of value) {
        const instead = UNSUPPORTED_KEYWORDS.get(key);
        if (instead) loading.mistakes.add(inner, `${key} is not supported; use ${instead}`);
        if (instead || key.startsWith("x-")) known.delete(key);
      }
      return keywords.read({ ...node, value: known }, loading);
    },
  },
);
