/** Conditions, for `filter`, `guard` and `when`: tests on a field, and expressions. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { then } from "../../internal/async/then.ts";
import { showMade } from "../../internal/headers.ts";
import { isRounded } from "../../internal/numbers.ts";
import { normalized } from "../../internal/text/normalized.ts";
import { show } from "../../internal/text/show.ts";
import type { Numeric } from "../big_integers/large_numbers.ts";
import type { Evaluator } from "../expressions/evaluator.ts";
import { expression } from "../expressions/expression.ts";
import { bigIntegerAt, exactNumber, fill, flag, written } from "../reading/scalars.ts";
import { either, into, isMap, list, named, options, type Shape } from "../reading/shape.ts";
import type { Node } from "../reading/tree.ts";
import { type Field, field, TEMPLATE } from "./field.ts";

/** Returns a promise only if it holds an expression. */
export type Condition = (msg: MutableMsg, inGuard?: boolean) => boolean | Promise<boolean>;

type Test = (found: unknown, name: string, msg: MutableMsg, inGuard?: boolean) => boolean;

/** The text that a value is compared by, so that `"5"` equals `5`, and both codings of `é` match. */
export function matchKey(value: unknown): string | null | undefined {
  if (value === null || value === undefined) return value;
  return typeof value === "object" ? undefined : normalized(`${value}`);
}

/**
 * For a field that matched none of the texts. If it is a float that one of them rounds to, as after
 * `json()` in code, it may have matched before it lost its digits.
 */
export function refuseRounded(
  found: unknown,
  name: string,
  texts: { keys(): Iterable<unknown> },
): void {
  if (!isRounded(found)) return;
  for (const text of texts.keys()) {
    if (Number(text) !== found) continue;
    throw new Rejected(400, `${name} was read as a float, so it cannot be compared with ${text}`);
  }
}

/** Text to compare a field with. It is not a template, so a `{{path}}` in it is a mistake. */
export const fixedText: Shape<string> = into(written, (source, loading, node) => {
  const [template, path] = TEMPLATE.exec(source) ?? [];
  if (!template) return fill(source.replace(/\\(\{\{[^{}]+\}\})/g, "$1"), node, loading);
  throw new TypeError(
    `${template} is not filled in here; compare two fields with ` +
      `{ expression: "a = ${path.trim()}" }, or write \\${template} for that text`,
  );
});

/** The texts that a written value matches. `1.50` matches both that text and the number 1.5. */
const keys: Shape<(string | null)[]> = either(
  (value) => value === null,
  { schema: { type: "null" }, read: () => [null] },
  into(fixedText, (typed, _, { value }) => {
    const exact = typeof value === "boolean" ||
      (typeof value === "number" && !/^\+|^-?0\d|\d{16}/.test(typed));
    return exact ? [typed, `${value}`] : [normalized(typed)];
  }),
);

function among(wanted: (string | null)[]): Test {
  const set = new Set<unknown>(wanted);
  return (found, name) => {
    if (set.has(matchKey(found))) return true;
    refuseRounded(found, name, set);
    return false;
  };
}

/** Lets a list pass the test if one of its items does. */
function orAnyItem(test: Test): Test {
  return (found, name, msg, inGuard) => {
    if (!Array.isArray(found)) return test(found, name, msg);
    const holds = found.some((item) => test(item, name, msg));
    // A sender must not get past a guard by putting an allowed value in a list beside others.
    if (!holds || !inGuard) return holds;
    throw new Rejected(403, `${name} is a list; a guard tests its items only as ${name}.*`);
  };
}

function comparison(holds: (found: Numeric, limit: Numeric) => boolean): Shape<Test> {
  return into(exactNumber, (limit): Test => (found, name, msg) => {
    if (typeof limit === "bigint" && found === Number(limit)) {
      // A float such as 1e18 is taken for the integer that it is printed as.
      if (`${found}` === `${limit}`) return holds(limit, limit);
      refuseRounded(found, name, new Set([limit]));
    }
    if (typeof found === "number" || typeof found === "bigint") return holds(found, limit);
    if (found === undefined || found === null) return false;
    throw new Rejected(400, `${name} must be a number to be compared, not ${showMade(found, msg)}`);
  });
}

const tests = {
  equals: into(keys, among),
  in: into(list(keys), (all) => orAnyItem(among(all.flat()))),
  startsWith: into(
    fixedText,
    (start) => orAnyItem((found) => !!matchKey(found)?.startsWith(normalized(start))),
  ),
  exists: into(flag, (wanted): Test => (found) => ((found ?? "") !== "") === wanted),
  greaterThan: comparison((found, limit) => found > limit),
  atLeast: comparison((found, limit) => found >= limit),
  lessThan: comparison((found, limit) => found < limit),
  atMost: comparison((found, limit) => found <= limit),
};

/** Holds if the field passes all the tests. With `*` in its path, one item that does is enough. */
function fieldCondition(field: Field, given: Partial<Record<keyof typeof tests, Test>>): Condition {
  const checks = Object.values(given);
  function passes(found: unknown, msg: MutableMsg, inGuard?: boolean): boolean {
    for (const check of checks) if (!check(found, field.name, msg, inGuard)) return false;
    return true;
  }
  return (msg, inGuard) => {
    const found = field.all(msg);
    // `find` refuses a near miss. That is skipped for `exists`, which expects missing fields.
    if (!given.exists && found.includes(undefined)) field.find(msg);
    if (found.length <= 1) return passes(found[0], msg, inGuard);
    return found.some((item) => passes(item, msg, inGuard));
  };
}

function expressionCondition(evaluate: Evaluator): Condition {
  return async (msg) => {
    const result = await evaluate(msg) ?? false;
    if (typeof result === "boolean") return result;
    const fix = "compare it, or put it in $exists( )";
    throw new Rejected(
      400,
      `the expression gave ${showMade(result, msg)}, not true or false; ${fix}`,
    );
  };
}

/** Tries the conditions in order until one gives `decisive`: `false` for all, `true` for any. */
function until(decisive: boolean, conditions: Condition[]): Condition {
  if (conditions.length === 1) return conditions[0];
  return function from(msg, inGuard, start = 0): ReturnType<Condition> {
    for (let i = start; i < conditions.length; i++) {
      const holds = conditions[i](msg, inGuard);
      if (holds === decisive) return decisive;
      if (typeof holds === "boolean") continue;
      return holds.then((held) => held === decisive ? decisive : from(msg, inGuard, i + 1));
    }
    return !decisive;
  };
}

/** Refuses tests that no message can pass. Variables are left alone: they differ between runs. */
function requirePossible(field: Field, { value: given }: Node): void {
  const valueAt = (name: string) => isMap(given) ? given.get(name)?.value : undefined;
  const boundAt = (name: string) => {
    const node = isMap(given) ? given.get(name) : undefined;
    return typeof node?.value === "number" ? bigIntegerAt(node) ?? node.value : undefined;
  };
  for (const low of ["greaterThan", "atLeast"]) {
    for (const high of ["lessThan", "atMost"]) {
      const [from, to] = [boundAt(low), boundAt(high)];
      if (from === undefined || to === undefined) continue;
      if (from < to || (from <= to && low === "atLeast" && high === "atMost")) continue;
      throw new TypeError(
        `no number is both ${low} ${from} and ${high} ${to}; for either, use "any"`,
      );
    }
  }
  if (field.name !== "$subject") return;
  const listed = (valueAt("in") as Node[] | undefined)?.map(({ value }) => value) ?? [];
  for (const text of [valueAt("equals"), valueAt("startsWith"), ...listed]) {
    if (typeof text === "string" && /(?:^|\.)[*>](?:\.|$)/.test(text)) {
      throw new TypeError(`${show(text)} is compared as text; to match a wildcard, use "route"`);
    }
  }
}

export const condition: Shape<Condition> = named("condition", () => conditionDefinition);

/** Everything that one map says must hold. */
export const conditionDefinition: Shape<Condition> = into(
  options(
    {},
    { field, ...tests, expression, all: list(condition), any: list(condition), not: condition },
    "test",
  ),
  ({ field, expression, all = [], any, not, ...given }, _, node): Condition => {
    const hasTests = Object.keys(given).length > 0;
    if (!field && hasTests) throw new TypeError(`needs "field"`);
    if (field ? !hasTests : !(expression || all.length || any || not)) {
      const names = Object.keys(tests).join(", ");
      throw new TypeError(`needs a "field" and a test: ${names}; or an "expression"`);
    }
    if (field) requirePossible(field, node);
    const parts: (Condition | undefined)[] = [
      field && fieldCondition(field, given),
      expression && expressionCondition(expression),
      ...all,
      any && until(true, any),
      not && ((msg, inGuard) => then(not(msg, inGuard), (holds) => !holds)),
    ];
    return until(false, parts.filter((part) => part !== undefined));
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
