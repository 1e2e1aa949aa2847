/** Tests on a field, for `filter`, `guard` and `when`. */

import { Rejected } from "../../core/errors.ts";
import { show } from "../../internal/text/show.ts";
import { flag, number, text } from "../reading/scalars.ts";
import { either, into, list, named, options, type Shape } from "../reading/shape.ts";
import { field } from "./field.ts";
import type { Maker } from "./template.ts";

type Test = (found: unknown, name: string) => boolean;

/** What a value is matched by: its text, so that the cell `"5"` equals `5`, however `é` is coded. */
export function matchKey(value: unknown): string | null | undefined {
  if (value === null || value === undefined) return value;
  return typeof value === "object" ? undefined : `${value}`.normalize();
}

/** The keys that a written value matches. `1.50` matches both that text and the number. */
const keys: Shape<(string | null)[]> = either(
  (value) => value === null,
  { schema: { type: "null" }, read: () => [null] },
  into(text, (typed, _, { value }) => {
    const exact = typeof value === "boolean" ||
      (typeof value === "number" && !/^\+|^-?0\d|\d{16}/.test(typed));
    return exact ? [typed, `${value}`] : [typed.normalize()];
  }),
);

function among(wanted: (string | null)[]): Test {
  const set = new Set<unknown>(wanted);
  return (found) => set.has(matchKey(found));
}

function comparison(holds: (found: number, limit: number) => boolean): Shape<Test> {
  return into(number, (limit): Test => (found, name) => {
    if (typeof found === "number") return holds(found, limit);
    if (found === undefined || found === null) return false;
    throw new Rejected(400, `${name} must be a number to be compared, not ${show(found)}`);
  });
}

const tests = {
  equals: into(keys, among),
  in: into(list(keys), (all) => among(all.flat())),
  startsWith: into(
    text,
    (start): Test => (found) => !!matchKey(found)?.startsWith(start.normalize()),
  ),
  exists: into(flag, (wanted): Test => (found) => ((found ?? "") !== "") === wanted),
  greaterThan: comparison((found, limit) => found > limit),
  atLeast: comparison((found, limit) => found >= limit),
  lessThan: comparison((found, limit) => found < limit),
  atMost: comparison((found, limit) => found <= limit),
};

export const condition: Shape<Maker<boolean>> = named("condition", () => conditionDefinition);

/** All that one map says must hold. */
export const conditionDefinition: Shape<Maker<boolean>> = into(
  options(
    {},
    { field, ...tests, all: list(condition), any: list(condition), not: condition },
    "test",
  ),
  ({ field, all = [], any, not, ...given }): Maker<boolean> => {
    const checks = Object.values(given);
    if (!field && checks.length) throw new TypeError(`needs "field"`);
    if (field ? !checks.length : !(all.length || any || not)) {
      throw new TypeError(`needs a "field" and a test: ${Object.keys(tests).join(", ")}`);
    }
    return (value, msg) => {
      const found = field?.get(msg);
      return checks.every((check) => check(found, field!.name)) &&
        all.every((holds) => holds(value, msg)) &&
        (any?.some((holds) => holds(value, msg)) ?? true) && !not?.(value, msg);
    };
  },
  {
    type: "object",
    minProperties: 1,
    dependencies: {
      ...Object.fromEntries(Object.keys(tests).map((name) => [name, ["field"]])),
      field: { anyOf: Object.keys(tests).map((name) => ({ required: [name] })) },
    },
  },
);
