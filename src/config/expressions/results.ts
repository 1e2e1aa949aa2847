/** Turns what JSONata makes into plain data. */

import { Rejected } from "../../core/errors.ts";
import { show } from "../../internal/text/show.ts";

/** The most values in a result, and the most items in any list on the way to it. */
export const MAX_VALUES = 1_000_000;
export const MAX_CHARACTERS = 64 * 1024 * 1024;
const MAX_NESTING = 256;

function refuse(what: string): never {
  throw new Rejected(400, `the expression gave ${what}`);
}

/**
 * A copy made of ordinary objects and arrays. JSONata's own have no prototype, or extra properties.
 * What JSON would silently turn into `null` is refused.
 */
export function plainCopy(result: unknown): unknown {
  let values = 0;
  let characters = 0;
  function copy(value: unknown, depth: number): unknown {
    if (++values > MAX_VALUES) refuse(`more than ${MAX_VALUES} values`);
    if (depth > MAX_NESTING) refuse(`data nested more than ${MAX_NESTING} deep`);
    if (typeof value === "string" && (characters += value.length) > MAX_CHARACTERS) {
      refuse(`more than ${MAX_CHARACTERS} characters`);
    }
    if (typeof value === "number" && !Number.isFinite(value)) {
      refuse(`${show(value)}; look for a division by zero`);
    }
    if (isFunction(value)) refuse("a function; call it, as in $now()");
    if (Array.isArray(value)) return Array.from(value, (item) => copy(item, depth + 1));
    if (!isRecord(value)) return value;
    return Object.fromEntries(
      Object.entries(value).map(([key, inner]) => [key, copy(inner, depth + 1)]),
    );
  }
  return copy(result, 0);
}

/** Whether it is a map, as opposed to bytes or a date that a codec has decoded. */
function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === "[object Object]";
}

function isFunction(value: unknown): boolean {
  if (!isRecord(value)) return typeof value === "function";
  return value._jsonata_function === true || value._jsonata_lambda === true;
}

/** `$distinct` in linear time. JSONata's compares all pairs, and cannot be interrupted. */
export function distinct(items: unknown): unknown {
  if (!Array.isArray(items)) return items;
  const seen = new Set<string>();
  const kept = items.filter((item) => {
    const key = JSON.stringify(item, withSortedKeys);
    return !seen.has(key) && seen.add(key);
  });
  // JSONata unwraps a list of one item only if it has this mark.
  return Object.assign(kept, "sequence" in items && { sequence: items.sequence });
}

function withSortedKeys(_: string, value: unknown): unknown {
  if (!isRecord(value)) return value;
  return Object.fromEntries(Object.keys(value).sort().map((key) => [key, value[key]]));
}
