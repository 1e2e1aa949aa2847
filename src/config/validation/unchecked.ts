/**
 * Judges the keywords and formats that `validate` does not check. JSON Schema says to ignore them
 * all, but then a schema with `requierd` would let every value through in silence.
 */

import type { Schema } from "@cfworker/json-schema";
import { show } from "../../internal/text/show.ts";
import { distance, type Mistakes } from "../reading/mistakes.ts";
import { isMap } from "../reading/shape.ts";
import type { Node } from "../reading/tree.ts";
import type { Subschema } from "./validation.ts";

/** Keywords of OpenAPI, editors and code generators that say nothing about which values fit. */
export const ANNOTATIONS: readonly string[] = [
  ...["example", "externalDocs", "xml", "components", "links", "readonly"],
  ...["markdownDescription", "enumDescriptions", "markdownEnumDescriptions", "enumNames"],
  ...["deprecationMessage", "markdownDeprecationMessage", "errorMessage", "patternErrorMessage"],
  ...["defaultSnippets", "doNotSuggest", "allowComments", "allowTrailingCommas", "propertyOrder"],
  ...["tsType", "javaType", "existingJavaType", "comment", "_comment"],
];

/** Formats that tell a code generator or a form how to store or show a value. */
export const ANNOTATION_FORMATS: readonly string[] = [
  ...["", "8", "16", "32", "64", "128"].flatMap((bits) => [`int${bits}`, `uint${bits}`]),
  ...["float", "double", "decimal", "byte", "binary", "password"],
];

/** Keywords that change the verdict of other validators, with what to write here. */
const CHECKED_ELSEWHERE = new Map([
  ["nullable", `OpenAPI 3.0's "nullable" is ignored; to allow null, add "null" to "type"`],
  [
    "discriminator",
    `OpenAPI's "discriminator" is ignored; to choose a branch by a field, give it a "const" in each`,
  ],
  ["extends", `draft-03's "extends" is ignored; use "allOf"`],
  ["disallow", `draft-03's "disallow" is ignored; use "not"`],
  ["divisibleBy", `draft-03's "divisibleBy" is ignored; use "multipleOf"`],
]);

/** What JSON Schema defines and `validate` cannot do without, with what to write instead. */
const UNSUPPORTED = new Map([
  ["$dynamicRef", "$ref"],
  ["$recursiveRef", "$ref"],
  ["$dynamicAnchor", "$anchor"],
  ["$recursiveAnchor", "$anchor"],
]);

/** Formats in real use that would pass for misspellings of `uri-reference` and `uuid`. */
const LOOKALIKE_FORMAT = /^(?:iri-reference|uuid\d|guid|ulid|cuid)$/;

/** Reports a keyword that is not among `known`, as a mistake or a warning, unless it is harmless. */
export function reportKeyword(
  name: string,
  node: Node,
  known: readonly string[],
  mistakes: Mistakes,
): void {
  if (name.startsWith("x-") || ANNOTATIONS.includes(name)) return;
  if (name === "nullable" && node.value === false) return;
  const advice = CHECKED_ELSEWHERE.get(name);
  if (advice) return warnOnce(node, advice, mistakes);
  const instead = UNSUPPORTED.get(name);
  if (instead) return mistakes.add(node, `${name} is not supported; use ${instead}`);

  const unknown = `unknown keyword ${show(name)}`;
  const meant = misspelt(name, known) ?? abbreviated(name, known);
  if (isMap(node.value) && node.value.has("type") && (!meant || name === "id")) {
    mistakes.add(node, `${unknown}; if it is a field, put it under "properties"`);
  } else if (name === "id") {
    mistakes.add(node, `"id" is a keyword of draft-04; name that draft in "$schema", or use "$id"`);
  } else if (meant) mistakes.add(node, `${unknown}; did you mean ${show(meant)}?`);
  else warnOnce(node, `${unknown} is ignored; if it is only a note, start it with "x-"`, mistakes);
}

/** Reports a format that is not among `known`, as a mistake or a warning, unless it is harmless. */
export function reportFormat(
  name: string,
  node: Node,
  known: readonly string[],
  mistakes: Mistakes,
): void {
  if (ANNOTATION_FORMATS.includes(name)) return;
  // The message shows what was written, never a variable's value.
  const format = `format ${show(node.value)}`;
  const meant = LOOKALIKE_FORMAT.test(name) ? undefined : misspelt(name, known);
  if (meant) mistakes.add(node, `unknown ${format}; did you mean ${show(meant)}?`);
  else warnOnce(node, `the ${format} is not checked; to check it, use a "pattern"`, mistakes);
}

/** The standard's keywords that test nothing. */
const TESTS_NOTHING =
  /^(?:\$|content|(?:definitions|title|description|default|examples|deprecated|\w+Only)$)/;

/** Warns of a test beside a `$ref`. Drafts up to 7 ignore it, but Ajv and editors apply it. */
export function reportBesideRef(
  part: Schema,
  target: Subschema,
  node: Node,
  mistakes: Mistakes,
): void {
  const repeatsTarget = (name: string) => typeof target === "object" && target[name] === part[name];
  const name = Object.keys(part).find((name) =>
    !TESTS_NOTHING.test(name) && part[name] !== null && !repeatsTarget(name)
  );
  if (!name) return;
  const fix = `to apply both, put the "$ref" in an "allOf"`;
  warnOnce(node, `up to draft-07, ${show(name)} beside a "$ref" is ignored; ${fix}`, mistakes);
}

/** A published schema may use one keyword hundreds of times, so only the first use is reported. */
function warnOnce(node: Node, text: string, mistakes: Mistakes): void {
  const message = `${text} (later uses are not listed)`;
  if (!mistakes.warnings.some((other) => other.message === message)) mistakes.warn(node, message);
}

/** The name without the differences of `minItems`, `min_items` and `MinItems`. */
function plain(name: string): string {
  return name.slice(0, 40).toLowerCase().replace(/[-_$\s]/g, "");
}

/** The known name that is a typing slip away. Short names must be nearer: `urn` is not `uri`. */
function misspelt(name: string, known: readonly string[]): string | undefined {
  const typed = plain(name);
  for (const [edits, shortest] of [[0, 0], [1, 4], [2, 8]]) {
    const meant = known.find((candidate) => {
      const wanted = plain(candidate);
      const lengths = [typed.length, wanted.length];
      return Math.min(...lengths) >= shortest && Math.abs(lengths[0] - lengths[1]) <= edits &&
        distance(typed, wanted) <= edits;
    });
    if (meant) return meant;
  }
}

/** The known name that begins with this one, as `minimum` does with `min`. */
function abbreviated(name: string, known: readonly string[]): string | undefined {
  const typed = plain(name);
  return typed.length < 3 ? undefined : known.find((other) => plain(other).startsWith(typed));
}
