/**
 * Applies a JSON Schema's subschemas to a value, in time that is linear in the value's size.
 *
 * The library's own walk cannot be given another engine for patterns, compares all pairs for
 * `uniqueItems`, and takes exponential time where `oneOf` or `anyOf` leads back to a `$ref`.
 */

import type { Schema } from "@cfworker/json-schema";
import type { Assertions, Matchers } from "./assertions.ts";
import { Duplicates } from "./duplicates.ts";
import { Verdict } from "./verdict.ts";

export type Subschema = Schema | boolean;
type Fields = Record<string, unknown>;

/** What is known of a whole schema once it is loaded. */
export interface Rules {
  targetOf(reference: Schema): Subschema;
  assertionsOf(schema: Schema): Assertions;
  matchers: Matchers;
  /** Up to draft 7, the keywords beside a `$ref` are ignored. */
  refStandsAlone: boolean;
  /** Whether `unevaluatedProperties` or `unevaluatedItems` occurs in it. */
  hasUnevaluated: boolean;
}

/** The validation of one value. */
export class Validation {
  readonly #rules: Rules;
  /** For each target of a `$ref`, the lists and maps that it has checked. */
  #checked: Map<Subschema, Map<unknown, Verdict>> | undefined;
  #duplicates: Duplicates | undefined;

  constructor(rules: Rules) {
    this.#rules = rules;
  }

  check(schema: Subschema, value: unknown): Verdict {
    if (typeof schema === "boolean") {
      return new Verdict(schema ? [] : [{ message: "is not allowed" }]);
    }
    const rules = this.#rules;
    const referred = schema.$ref === undefined ? undefined : this.#follow(schema, value);
    if (referred && rules.refStandsAlone) return referred;

    const holdsValues = typeof value === "object" && value !== null;
    const evaluated = rules.hasUnevaluated && holdsValues ? new Set<string | number>() : undefined;
    const verdict = new Verdict(rules.assertionsOf(schema)(value), evaluated);
    if (referred) verdict.include(referred);
    this.#checkLogic(schema, value, verdict);
    if (Array.isArray(value)) this.#checkItems(schema, value, verdict);
    else if (holdsValues) {
      this.#checkNames(schema, value as Fields, verdict);
      this.#checkProperties(schema, value as Fields, verdict);
    }
    return verdict;
  }

  #follow(reference: Schema, value: unknown): Verdict {
    const target = this.#rules.targetOf(reference);
    if (typeof value !== "object" || value === null) return this.check(target, value);
    this.#checked ??= new Map();
    let verdicts = this.#checked.get(target);
    if (!verdicts) this.#checked.set(target, verdicts = new Map());
    let verdict = verdicts.get(value);
    if (!verdict) verdicts.set(value, verdict = this.check(target, value));
    return verdict;
  }

  #checkLogic(schema: Schema, value: unknown, verdict: Verdict): void {
    if (schema.not !== undefined && this.check(schema.not, value).valid) {
      verdict.fail(`Instance matched "not" schema.`);
    }
    if (schema.anyOf) this.#checkBranches(schema.anyOf, Infinity, value, verdict);
    for (const part of schema.allOf ?? []) verdict.include(this.check(part, value));
    if (schema.oneOf) this.#checkBranches(schema.oneOf, 1, value, verdict);
    if (schema.if !== undefined) {
      const condition = this.check(schema.if, value);
      if (condition.valid) verdict.include(condition);
      verdict.include(this.check((condition.valid ? schema.then : schema.else) ?? true, value));
    }
  }

  /** At least one of the branches must match, and at most `most`. */
  #checkBranches(branches: Subschema[], most: number, value: unknown, verdict: Verdict): void {
    const results: Verdict[] = [];
    for (const branch of branches) results.push(this.check(branch, value));
    const matches = results.filter(({ valid }) => valid);
    for (const match of matches) verdict.include(match);
    if (matches.length > 0 && matches.length <= most) return;
    verdict.fail(
      most === 1
        ? `Instance does not match exactly one subschema (${matches.length} matches).`
        : "Instance does not match any subschemas.",
    );
    for (const result of results) verdict.addFaults(result);
  }

  /** The keywords that go by which properties there are. */
  #checkNames(schema: Schema, value: Fields, verdict: Verdict): void {
    if (schema.propertyNames !== undefined) {
      for (const key of Object.keys(value)) {
        const name = this.check(schema.propertyNames, key);
        if (!name.valid) verdict.fail(`Property name "${key}" does not match schema.`);
        verdict.addFaults(name, key);
      }
    }
    for (const table of [schema.dependentRequired, schema.dependentSchemas, schema.dependencies]) {
      for (const key in table) {
        if (!Object.hasOwn(value, key)) continue;
        const needed = table[key];
        if (Array.isArray(needed)) {
          for (const other of needed.filter((name) => !Object.hasOwn(value, name))) {
            verdict.fail(`Instance has "${key}" but does not have "${other}".`, other);
          }
          continue;
        }
        const result = this.check(needed, value);
        if (!result.valid) {
          verdict.fail(`Instance has "${key}" but does not match dependant schema.`);
        }
        if (table === schema.dependentSchemas) verdict.include(result);
        else verdict.addFaults(result);
      }
    }
  }

  #checkProperties(schema: Schema, value: Fields, verdict: Verdict): void {
    const { properties = {}, patternProperties, additionalProperties } = schema;
    for (const key in properties) {
      if (Object.hasOwn(value, key)) {
        verdict.includeAt(key, this.check(properties[key], value[key]));
      }
    }
    const matched = patternProperties && new Set<string>();
    for (const source in patternProperties) {
      const matcher = this.#rules.matchers(source);
      for (const key of Object.keys(value).filter((key) => matcher.test(key))) {
        matched!.add(key);
        verdict.includeAt(key, this.check(patternProperties[source], value[key]));
      }
    }
    const others = additionalProperties ?? schema.unevaluatedProperties;
    if (others === undefined) return;
    for (const key of Object.keys(value)) {
      const isTaken = additionalProperties === undefined
        ? verdict.evaluated!.has(key)
        : Object.hasOwn(properties, key) || matched?.has(key);
      if (!isTaken) verdict.includeAt(key, this.check(others, value[key]));
    }
  }

  #checkItems(schema: Schema, list: unknown[], verdict: Verdict): void {
    const { prefixItems, items, additionalItems, unevaluatedItems } = schema;
    for (let i = 0; i < list.length; i++) {
      const rule = prefixItems?.[i] ?? (Array.isArray(items) ? items[i] ?? additionalItems : items);
      if (rule === undefined) break;
      verdict.includeAt(i, this.check(rule, list[i]));
    }
    if (schema.contains !== undefined) this.#checkContains(schema, list, verdict);
    for (let i = 0; unevaluatedItems !== undefined && i < list.length; i++) {
      if (!verdict.evaluated!.has(i)) verdict.includeAt(i, this.check(unevaluatedItems, list[i]));
    }
    const pair = schema.uniqueItems && (this.#duplicates ??= new Duplicates()).firstIn(list);
    if (pair) verdict.fail(`Duplicate items at indexes ${pair[0]} and ${pair[1]}.`);
  }

  #checkContains(schema: Schema, list: unknown[], verdict: Verdict): void {
    const { contains, minContains, maxContains = Infinity } = schema;
    let count = 0;
    for (let i = 0; i < list.length; i++) {
      if (!this.check(contains!, list[i]).valid) continue;
      verdict.evaluated?.add(i);
      count++;
    }
    const found = `items matching schema. ${count} items were found.`;
    if (minContains === undefined && count === 0) {
      verdict.fail("Array does not contain item matching schema.");
    } else if (count < (minContains ?? 0)) {
      verdict.fail(`Array must contain at least ${minContains} ${found}`);
    } else if (count > maxContains) {
      verdict.fail(`Array may contain at most ${maxContains} ${found}`);
    }
  }
}
