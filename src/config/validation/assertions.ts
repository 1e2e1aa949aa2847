/** The keywords that test one value and hold no schema. Some of them are left to the library. */

import type * as Library from "@cfworker/json-schema";
import type { Numeric } from "../big_integers/large_numbers.ts";
import { isRegex, isUrl } from "./formats.ts";
import { canonical, isMultiple, isNumeric } from "./numbers.ts";
import type { Problem } from "./verdict.ts";

/** The keywords that the library checks in linear time, and that never meet a bigint's digits. */
const LEFT_TO_LIBRARY = ["type", "minProperties", "minItems", "maxItems", "minLength", "maxLength"];

/** Each keyword on numbers, its test, and how a value fails it. */
const ON_NUMBERS: [string, (value: Numeric, bound: Numeric) => boolean, string][] = [
  ["minimum", (value, bound) => value >= bound, "is less than"],
  ["maximum", (value, bound) => value <= bound, "is greater than"],
  ["exclusiveMinimum", (value, bound) => value > bound, "is less than or equal to"],
  ["exclusiveMaximum", (value, bound) => value < bound, "is greater than or equal to"],
  ["multipleOf", isMultiple, "is not a multiple of"],
];

/** Gives a problem for each of the schema's assertions that the value fails. */
export type Assertions = (value: unknown) => Problem[];

/** Gives the test for a pattern of the schema. */
export type Matchers = (source: string) => { test(text: string): boolean };

export function assertionsOf(
  schema: Library.Schema,
  library: typeof Library,
  matchers: Matchers,
): Assertions {
  const simple = Object.fromEntries(LEFT_TO_LIBRARY.map((keyword) => [keyword, schema[keyword]]));
  const onNumbers = ON_NUMBERS.filter(([keyword]) => schema[keyword] !== undefined);
  const { required = [], maxProperties } = schema;
  const tests: [passes: (value: unknown) => boolean, message: string][] = [];
  const ofText = (test: (text: string) => boolean) => (value: unknown) =>
    typeof value !== "string" || test(value);

  if (schema.const !== undefined) {
    tests.push([isOneOf([schema.const]), `Instance does not match ${jsonOf(schema.const)}.`]);
  }
  if (maxProperties !== undefined) {
    const passes = (value: unknown) =>
      !isObject(value) || Object.keys(value).length <= maxProperties;
    tests.push([passes, `Instance has more than ${maxProperties} properties.`]);
  }
  if (schema.enum) {
    tests.push([isOneOf(schema.enum), `Instance does not match any of ${jsonOf(schema.enum)}.`]);
  }
  if (schema.pattern !== undefined) {
    const matcher = matchers(schema.pattern);
    tests.push([ofText((text) => matcher.test(text)), "String does not match pattern."]);
  }
  if (schema.format) {
    const formats: typeof library.format = { ...library.format, url: isUrl, regex: isRegex };
    tests.push([
      ofText(formats[schema.format]),
      `String does not match format "${schema.format}".`,
    ]);
  }

  const noReferences = {};
  return (value) => {
    // The library refuses a bigint, and only needs to see that it is an integer.
    const seen = typeof value === "bigint" ? 0 : value;
    const { errors } = library.validate(seen, simple, "2020-12", noReferences, false);
    const problems: Problem[] = errors.map(({ error }) => ({ message: error }));
    if (isNumeric(value)) {
      for (const [keyword, passes, failure] of onNumbers) {
        const bound = schema[keyword];
        if (!passes(value, bound)) problems.push({ message: `${value} ${failure} ${bound}.` });
      }
    } else if (isObject(value)) {
      for (const missing of required) {
        if (Object.hasOwn(value, missing)) continue;
        problems.push({
          message: `Instance does not have required property "${missing}".`,
          missing,
        });
      }
    }
    for (const [passes, message] of tests) if (!passes(value)) problems.push({ message });
    return problems;
  };
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function isOneOf(members: unknown[]): (value: unknown) => boolean {
  const singles = new Set(members.map(canonical));
  const containers = members.filter((member) => typeof member === "object");
  return (value) =>
    singles.has(canonical(value)) || containers.some((member) => isEqual(member, value));
}

function isEqual(a: unknown, b: unknown): boolean {
  if (Array.isArray(a) && Array.isArray(b)) {
    return a.length === b.length && a.every((item, i) => isEqual(item, b[i]));
  }
  if (!isObject(a) || !isObject(b)) return canonical(a) === canonical(b);
  const keys = Object.keys(a);
  return keys.every((key) => Object.hasOwn(b, key) && isEqual(a[key], b[key])) &&
    keys.length === Object.keys(b).length;
}

/** As `JSON.stringify`, which throws on a bigint. */
function jsonOf(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(jsonOf)}]`;
  if (!isObject(value)) return typeof value === "bigint" ? `${value}` : JSON.stringify(value);
  return `{${Object.entries(value).map(([key, inner]) => `${jsonOf(key)}:${jsonOf(inner)}`)}}`;
}
