/** Reads a JSON Schema, of any draft from 4 to 2020-12, and checks the form of its keywords. */

import type { Schema } from "@cfworker/json-schema";
import {
  count,
  exactData,
  exactNumber,
  flag,
  oneOf,
  text,
  textThat,
  written,
} from "../reading/scalars.ts";
import {
  either,
  entries,
  into,
  isMap,
  list,
  type Loading,
  named,
  options,
  type Shape,
  wrong,
} from "../reading/shape.ts";
import type { Node } from "../reading/tree.ts";
import { regexpOf } from "./formats.ts";
import { References, type Resource } from "./references.ts";
import {
  ANNOTATION_FORMATS,
  ANNOTATIONS,
  reportBesideRef,
  reportFormat,
  reportKeyword,
} from "./unchecked.ts";
import type { Subschema } from "./validation.ts";

/** A whole schema, once it is read. */
export interface SchemaDocument {
  root: Subschema;
  /** The root and all its subschemas, but for those that are just `true` or `false`. */
  parts: Schema[];
  /** What each part that has a `$ref` refers to. */
  targets: Map<Schema, Subschema>;
  /** Up to draft 7, the keywords beside a `$ref` are ignored. */
  refStandsAlone: boolean;
}

/** The state while one schema is read. The shapes pass it down in place of the `Loading`. */
interface SchemaLoading extends Loading {
  references: References;
  /** The resource that holds the part being read. */
  resource: Resource;
  /** Up to draft 4, `$id` is written `id`. */
  idKeyword: "id" | "$id";
  /** Unknown keywords are judged last, because one that a `$ref` leads into holds definitions. */
  unknown: [name: string, node: Node][];
}

const FORMATS = [
  ...["date", "time", "date-time", "duration", "email", "hostname", "ipv4", "ipv6", "uuid"],
  ...["uri", "uri-reference", "uri-template", "url", "regex"],
  ...["json-pointer", "json-pointer-uri-fragment", "relative-json-pointer"],
];

const schema: Shape<Subschema> = named("jsonSchema", () => jsonSchemaDefinition);
const pattern = into(textThat("a regular expression", regexpOf), async (source, loading, node) => {
  await loading.patterns.add(regexpOf(source)!, node, false);
  return source;
});
/** A format that is not checked is read as `null`. */
const format: Shape<string | null> = {
  ...into(text, (name, { mistakes }, node) => {
    if (FORMATS.includes(name)) return name;
    reportFormat(name, node, FORMATS, mistakes);
    return null;
  }),
  schema: oneOf("format", [...FORMATS, ...ANNOTATION_FORMATS]).schema,
};
/** An annotation whose content is never looked at, so a `${…}` in it is no variable. */
const ignored: Shape<unknown> = { schema: {}, read: () => null };
const isBoolean = (value: unknown) => typeof value === "boolean";
const boolean: Shape<boolean> = { schema: { type: "boolean" }, read: ({ value }) => !!value };
/** Code generators write "no limit" as the largest 64-bit integer. Rounding that does no harm. */
const size: Shape<number> = {
  schema: count(0).schema,
  read: (node, loading) =>
    typeof node.value === "number" && node.value > Number.MAX_SAFE_INTEGER
      ? node.value
      : count(0).read(node, loading),
};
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

const required: Shape<string[]> = {
  schema: names.schema,
  read(node, loading) {
    if (!isBoolean(node.value)) return names.read(node, loading);
    const fix = `list the field's name in the "required" beside "properties"`;
    return loading.mistakes.add(node, `true or false here is draft-03, which is not read; ${fix}`);
  },
};

const KEYWORDS: Record<string, Shape<unknown>> = {
  ...all(text, "$schema $id $ref $anchor"),
  ...all(written, "$comment title description contentEncoding contentMediaType"),
  ...all(ignored, "contentSchema $vocabulary default examples deprecated"),
  ...all(flag, "uniqueItems readOnly writeOnly"),
  ...all(exactNumber, "minimum maximum multipleOf"),
  ...all(either(isBoolean, boolean, exactNumber), "exclusiveMinimum exclusiveMaximum"),
  ...all(size, "minLength maxLength minItems maxItems minContains maxContains"),
  ...all(size, "minProperties maxProperties"),
  ...all(schema, "not if then else contains propertyNames additionalProperties additionalItems"),
  ...all(schema, "unevaluatedProperties unevaluatedItems"),
  ...all(list(schema), "allOf anyOf oneOf prefixItems"),
  ...all(mapOf(schema), "properties $defs definitions dependentSchemas"),
  patternProperties: mapOf(schema, pattern),
  dependentRequired: mapOf(names),
  dependencies: mapOf(either(Array.isArray, names, schema)),
  type: either(Array.isArray, list(type), type),
  items: either(Array.isArray, list(schema), schema),
  const: exactData,
  enum: list(exactData),
  required,
  format,
  pattern,
};
const keywords = into(options({}, KEYWORDS, "keyword"), withNumericBounds);

/** Draft 4 and OpenAPI 3.0 write `exclusiveMinimum: 0` as `minimum: 0, exclusiveMinimum: true`. */
function withNumericBounds(part: Record<string, unknown>): Schema {
  const pairs = [["minimum", "exclusiveMinimum"], ["maximum", "exclusiveMaximum"]];
  for (const [bound, exclusive] of pairs) {
    if (part[exclusive] === false) delete part[exclusive];
    if (part[exclusive] !== true) continue;
    if (!(bound in part)) throw new TypeError(`"${exclusive}: true" needs a "${bound}" beside it`);
    part[exclusive] = part[bound];
    delete part[bound];
  }
  return part;
}

/** One schema or subschema. Editors are told to point out any keyword that gets a warning. */
export const jsonSchemaDefinition: Shape<Subschema> = either(isBoolean, boolean, {
  schema: {
    ...options({}, { ...KEYWORDS, id: text, ...all(ignored, ANNOTATIONS.join(" ")) }).schema,
    type: "object",
    patternProperties: { "^x-": {} },
  },
  read: (node, loading) => readPart(node, loading as SchemaLoading),
});

async function readPart(node: Node, outer: SchemaLoading): Promise<Schema | undefined> {
  const { value } = node;
  if (!isMap(value)) return wrong(node, outer, "a JSON Schema");
  const { references } = outer;
  // A `$ref` may lead to a part, or to one around it, that has been read already.
  const earlier = references.partAt(node);
  if (earlier) return earlier.schema;
  const idKeyword = idKeywordOf(node) ?? outer.idKeyword;
  const known = new Map<string, Node>();
  for (const [name, inner] of value) {
    if (Object.hasOwn(KEYWORDS, name)) known.set(name, inner);
    else if (name !== idKeyword || isMap(inner.value)) outer.unknown.push([name, inner]);
    else if (!value.has("$id")) known.set("$id", inner);
  }
  // The subschemas are read after the `$id`, since their own addresses start from it.
  const id = known.has("$id") && await text.read(known.get("$id")!, outer);
  const resource = id ? references.identify(id, node, outer.resource) : outer.resource;
  const inner: SchemaLoading = { ...outer, resource, idKeyword };
  const part = await keywords.read({ ...node, value: known }, inner);
  const anchor = known.has("$anchor") && await text.read(known.get("$anchor")!, outer);
  if (anchor) references.identify(`#${anchor}`, node, resource);
  references.add(node, part, resource);
  return part;
}

function idKeywordOf({ value }: Node): SchemaLoading["idKeyword"] | undefined {
  const draft = isMap(value) ? value.get("$schema")?.value : undefined;
  if (typeof draft === "string") return /draft-0[34]/.test(draft) ? "id" : "$id";
}

/** A whole schema, with its references resolved. */
export const schemaDocument: Shape<SchemaDocument> = {
  schema: schema.schema,
  async read(node, loading) {
    const references = new References(node, loading);
    const unknown: SchemaLoading["unknown"] = [];
    const idKeyword = idKeywordOf(node) ?? "$id";
    function read(part: Node, resource: Resource) {
      const state: SchemaLoading = { ...loading, references, resource, idKeyword, unknown };
      return schema.read(part, state);
    }
    const root = await read(node, references.root);
    const targets = await references.link(read);
    for (const [name, inner] of unknown) {
      if (references.isVisited(inner)) continue;
      reportKeyword(name, inner, Object.keys(KEYWORDS), loading.mistakes);
    }
    if (root === undefined) return undefined;
    const parts = references.schemas();
    const refStandsAlone = typeof root === "object" && /draft-0[467]/.test(root.$schema ?? "");
    for (const [part, place] of refStandsAlone ? parts : []) {
      const target = targets.get(part);
      if (target !== undefined) reportBesideRef(part, target, place, loading.mistakes);
    }
    return { root, parts: [...parts.keys()], targets, refStandsAlone };
  },
};
