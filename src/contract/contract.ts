import { requireOptions, requireThat } from "../internal/options.ts";
import { fillParams } from "../internal/patterns.ts";
import { overlaps, requireSubject } from "../internal/subjects.ts";
import { show } from "../internal/text/show.ts";
import type { Schema } from "../steps/payloads/schema.ts";

/** A call if it has `output`, a streamed call if it has `yields`, and otherwise an event. */
export interface Operation {
  /** A Standard Schema for the payload. Without one, there is no payload. */
  readonly input?: Schema;
  /** A Standard Schema for the reply, or `null` for a reply with no body. */
  readonly output?: Schema | null;
  /** In place of `output`: a Standard Schema for each chunk of a streamed reply. */
  readonly yields?: Schema;
  /** What the service's own error codes mean. It is documentation, and is not enforced. */
  readonly errors?: Readonly<Record<number, string>>;
}

/** What a service takes and gives, by subject pattern. */
export interface Contract<Operations = Record<string, Operation>> {
  /** The operations, as they were given. */
  readonly operations: Operations;
  /** What to subscribe to: the patterns, with `*` for each param. */
  readonly subjects: readonly string[];
}

/**
 * The type that a schema accepts (`"input"`) or makes (`"output"`); `undefined` with no schema.
 * @internal
 */
export type TypeOf<Op, Part extends keyof Operation, Side extends "input" | "output"> = Op extends
  Record<Part, { "~standard": { types?: infer Types } }>
  ? NonNullable<Types> extends Record<Side, infer T> ? T : unknown
  : undefined;

/**
 * Describes a service. In a pattern, `:name` stands for one token that the caller gives.
 *
 * @throws If a pattern has a wildcard, or two patterns match the same subject.
 *
 * @example
 * ```ts
 * import { contract } from "@msgpipe/msgpipe/contract";
 * import { z } from "zod";
 *
 * const shop = contract({
 *   "shop.:region.price": { input: z.string(), output: z.number(), errors: { 404: "no such item" } },
 *   "shop.sold": { input: z.string() },
 * });
 * console.log(shop.subjects); // ["shop.*.price", "shop.sold"]
 * ```
 */
export function contract<Operations extends Record<string, Operation>>(
  operations: Operations,
): Contract<Operations> {
  const patterns = Object.keys(operations ?? {});
  requireThat(patterns.length, "contract: operations", "an object with one or more", operations);
  const subjects = patterns.map(subjectOfPattern);
  patterns.forEach((pattern, index) => {
    requireOperation(`contract: ${pattern}`, operations[pattern]);
    const first = subjects.findIndex((other) => overlaps(other, subjects[index]));
    if (first < index) {
      throw new TypeError(`contract: ${show(patterns[first])} and ${show(pattern)} overlap`);
    }
  });
  return { operations, subjects };
}

function subjectOfPattern(pattern: string): string {
  requireSubject("contract: a pattern", pattern);
  const names = new Set<string>();
  return fillParams(pattern, (name) => {
    requireThat(!names.has(name), "contract: a pattern", `free of a second :${name}`, pattern);
    names.add(name);
    return "*";
  });
}

function requireOperation(owner: string, operation: Operation): void {
  requireOptions(owner, operation, ["input", "output", "yields", "errors"]);
  const { input, output, yields } = operation;
  for (const [part, schema] of Object.entries({ input, output: output ?? undefined, yields })) {
    const ok = schema === undefined || schema?.["~standard"]?.validate;
    requireThat(ok, `${owner}: ${part}`, "a Standard Schema", schema);
  }
  requireThat(
    !yields || output === undefined,
    `${owner}: output`,
    "left out beside yields",
    output,
  );
}

/** The client's method for the operation. */
export function methodOf({ output, yields }: Operation): "call" | "stream" | "send" {
  return yields ? "stream" : output === undefined ? "send" : "call";
}

/** Refuses an argument that `contract` did not make. */
export function requireContract(owner: string, given: Contract<unknown>): void {
  requireThat(given?.operations, `${owner}: contract`, "what contract() returns", given);
}
