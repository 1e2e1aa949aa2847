/** The keywords that test one value and hold no schema. Most of them are left to the library. */

import type * as Library from "@cfworker/json-schema";
import { isRegex, isUrl } from "./formats.ts";

/** The keywords that the library checks in linear time. */
const LEFT_TO_LIBRARY = [
  ...["type", "const", "required", "dependentRequired", "minProperties", "maxProperties"],
  ...["minItems", "maxItems", "minLength", "maxLength"],
  ...["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"],
];

/** Gives a message for each of the schema's assertions that the value fails. */
export type Assertions = (value: unknown) => string[];

/** Gives the test for a pattern of the schema. */
export type Matchers = (source: string) => { test(text: string): boolean };

export function assertionsOf(
  schema: Library.Schema,
  library: typeof Library,
  matchers: Matchers,
): Assertions {
  const simple = Object.fromEntries(LEFT_TO_LIBRARY.map((keyword) => [keyword, schema[keyword]]));
  const tests: [passes: (value: unknown) => boolean, message: string][] = [];
  const ofText = (test: (text: string) => boolean) => (value: unknown) =>
    typeof value !== "string" || test(value);

  if (schema.enum) {
    // The library would write out the whole list again for each value that fails.
    const message = `Instance does not match any of ${JSON.stringify(schema.enum)}.`;
    const members = new Set(schema.enum);
    const objects = schema.enum.filter((member) => typeof member === "object");
    const equalsObject = (value: unknown) =>
      objects.some((member) => library.deepCompareStrict(value, member));
    tests.push([(value) => members.has(value) || equalsObject(value), message]);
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
    const { errors } = library.validate(value, simple, "2020-12", noReferences, false);
    const messages = errors.map(({ error }) => error);
    for (const [passes, message] of tests) if (!passes(value)) messages.push(message);
    return messages;
  };
}
