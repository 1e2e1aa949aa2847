/** Finds and replaces the large numbers in a value. */

import { Rejected } from "../../core/errors.ts";
import { put } from "../fields/paths.ts";

const MAX_NESTING = 1000;
const MAX_SAFE = BigInt(Number.MAX_SAFE_INTEGER);

export type Numeric = number | bigint;

/** Whether it is a number or a bigint that is 2^53 or more from zero. */
export function isLarge(value: unknown): value is Numeric {
  if (typeof value === "number") return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return typeof value === "bigint" && (value > MAX_SAFE || value < -MAX_SAFE);
}

/** Whether it is a list or a map, as opposed to bytes, a date, or an object with its own JSON. */
export function isHolder(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const isPlain = Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
  return (isPlain || Object.prototype.toString.call(value) === "[object Object]") &&
    typeof (value as { toJSON?: unknown }).toJSON !== "function";
}

export function requireShallow(depth: number): void {
  if (depth <= MAX_NESTING) return;
  const limit = `may be nested at most ${MAX_NESTING} deep`;
  throw new Rejected(400, `a value with an integer beyond 2^53 ${limit}`);
}

/** The value with each large number replaced. Only the lists and maps that change are copied. */
export function mapLarge(
  root: unknown,
  replace: (large: Numeric, holder: object | undefined, key: string) => unknown,
): unknown {
  function visit(value: unknown, holder: object | undefined, key: string, depth: number): unknown {
    if (isLarge(value)) return replace(value, holder, key);
    if (!isHolder(value)) return value;
    requireShallow(depth);
    let copy: object | undefined;
    for (const name of Object.keys(value)) {
      const inner = value[name];
      const replaced = visit(inner, value, name, depth + 1);
      if (Object.is(replaced, inner)) continue;
      put(copy ??= Array.isArray(value) ? [...value] : { ...value }, name, replaced);
    }
    return copy ?? value;
  }
  return visit(root, undefined, "", 1);
}

/** The large numbers in a value. */
export function largeIn(value: unknown): Set<Numeric> {
  const found = new Set<Numeric>();
  mapLarge(value, (large) => (found.add(large), large));
  return found;
}
