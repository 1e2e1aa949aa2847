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

/** Whether it is a list or a map, as opposed to bytes or a date. */
export function isHolder(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const isPlain = Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
  return isPlain || Object.prototype.toString.call(value) === "[object Object]";
}

/**
 * False if the value surely has no float of 2^53 or more. Every value from code passes through here,
 * so unlike `largeIn` it allocates nothing. See `bench/big_integers.ts`.
 */
export function mayHoldLargeFloat(value: unknown, depth = 0): boolean {
  if (typeof value !== "object") return typeof value === "number" && isLarge(value);
  // This also ends the search of a value that contains itself.
  if (depth > MAX_NESTING) return true;
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) if (mayHoldLargeFloat(value[i], depth + 1)) return true;
  } else if (!ArrayBuffer.isView(value)) {
    for (const key in value) {
      const inner: unknown = value[key as never];
      if (typeof inner === "number") {
        if (Math.abs(inner) > Number.MAX_SAFE_INTEGER) return true;
      } else if (typeof inner === "object" && mayHoldLargeFloat(inner, depth + 1)) return true;
    }
  }
  return false;
}

export function requireShallow(depth: number): void {
  if (depth <= MAX_NESTING) return;
  const limit = `may be nested at most ${MAX_NESTING} deep`;
  throw new Rejected(400, `a value with an integer beyond 2^53 ${limit}`);
}

/**
 * The value with each large number replaced, or each that `matches`. Only the lists and maps that
 * change are copied. An object with `toJSON` is replaced by its JSON form, if that form changes.
 */
export function mapLarge(
  root: unknown,
  replace: (large: Numeric, holder: object | undefined, key: string) => unknown,
  matches: (value: unknown) => value is Numeric = isLarge,
): unknown {
  function visit(given: unknown, holder: object | undefined, key: string, depth: number): unknown {
    if (matches(given)) return replace(given, holder, key);
    if (!isHolder(given)) return given;
    requireShallow(depth);
    const value: unknown = typeof given.toJSON === "function" ? given.toJSON(key) : given;
    if (!isHolder(value)) {
      const replaced = visit(value, undefined, key, depth + 1);
      return Object.is(replaced, value) ? given : replaced;
    }
    let copy: Record<string, unknown> | undefined;
    for (const name of Object.keys(value)) {
      const inner = value[name];
      const replaced = visit(inner, value, name, depth + 1);
      if (Object.is(replaced, inner)) continue;
      put(
        copy ??= (Array.isArray(value) ? [...value] : { ...value }) as typeof value,
        name,
        replaced,
      );
    }
    // As in `{ ...this }`. It has been called, and a second call would undo the replacements.
    if (typeof copy?.toJSON === "function") delete copy.toJSON;
    return copy ?? given;
  }
  return visit(root, undefined, "", 1);
}

/** The large numbers in a value. */
export function largeIn(value: unknown): Set<Numeric> {
  const found = new Set<Numeric>();
  mapLarge(value, (large) => (found.add(large), large));
  return found;
}
