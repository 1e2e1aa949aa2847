/** Paths into data. Only own properties are read, and a write copies what lies on its way. */

import { Rejected } from "../../core/errors.ts";
import { show } from "../../internal/text/show.ts";

const MAX_KEYS = 32;
/** Brackets at the end of a longer key are part of its name. */
const MAX_NAME_LENGTH = 1000;

/** The keys that lead from a value to a place in it. */
export type Keys = readonly string[];

/** One place that a path names in a value. */
export interface Match {
  keys: Keys;
  /** The key that each `*` stood for. */
  stars: Keys;
  /** `undefined` if nothing is there. */
  value: unknown;
}

/** Splits a path such as `customer.name` or `No\. 1` at its dots. */
export function keysOf(path: string): Keys {
  const keys = [""];
  for (const [, escaped, plain] of path.matchAll(/\\([.$\\])|(.)/gs)) {
    if (plain === ".") keys.push("");
    else keys[keys.length - 1] += escaped ?? plain;
  }
  if (!keys.includes("") && keys.length <= MAX_KEYS) return keys;
  const right = `1 to ${MAX_KEYS} keys between dots, with \\. for a dot in a key`;
  throw new TypeError(`a path must be ${right}, not ${show(path)}`);
}

/** The keys as a path is written. */
export function pathOf(keys: Keys): string {
  return keys.map((key) => key.replace(/[.\\]/g, "\\$&")).join(".").replace(/^\$/, "\\$$");
}

/** Splits `items[0]` into `items` and `0`, and `items[]` or `items[*]` into `items` and `*`. */
export function splitBrackets(key: string): Keys {
  // A key from the data is split again for each item below it, so a long one must cost nothing.
  if (key.length > MAX_NAME_LENGTH || !key.endsWith("]")) return [key];
  const [, name, brackets] = /^([^[]*)((?:\[(?:\d*|\*)\]){1,8})$/.exec(key) ?? [];
  if (!brackets) return [key];
  const indexes = brackets.slice(1, -1).split("][").map((index) => index || "*");
  return name ? [name, ...indexes] : indexes;
}

/** Whether the keys mean the same in every value: they hold no `*` and no brackets. */
export function isLiteral(keys: Keys): boolean {
  return keys.every((key) => key !== "*" && splitBrackets(key)[0] === key);
}

function child(holder: unknown, key: string): unknown {
  const has = typeof holder === "object" && holder !== null && Object.hasOwn(holder, key);
  return has ? (holder as Record<string, unknown>)[key] : undefined;
}

export function getIn(value: unknown, keys: Keys): unknown {
  for (const key of keys) value = child(value, key);
  return value;
}

/**
 * Every place that the keys name. `*` and brackets are looked at only where the data has no key
 * that is spelt so, because a CSV column may well be called `size[0]`.
 */
export function matchesOf(root: unknown, path: Keys): Match[] {
  const matches: Match[] = [];
  function walk(value: unknown, keys: Keys, stars: Keys, [key, ...rest]: Keys): void {
    if (key === undefined) return void matches.push({ keys, stars, value });
    const inner = child(value, key);
    if (inner === undefined && typeof value === "object" && value !== null) {
      if (key === "*") {
        for (const [name, item] of Object.entries(value)) {
          walk(item, [...keys, name], [...stars, name], rest);
        }
        return;
      }
      const split = splitBrackets(key);
      const list = key[0] === "[" ? value : child(value, split[0]);
      if (split[0] !== key && Array.isArray(list)) {
        return walk(value, keys, stars, [...split, ...rest]);
      }
    }
    walk(inner, [...keys, key], stars, rest);
  }
  walk(root, [], [], path);
  return matches;
}

/** Changes a value without touching it. Each list or map on the way is copied, and only once. */
export class Draft {
  value: unknown;
  /** Most changes are to the top level, so its copy is kept apart, and they need no set. */
  #topCopy: unknown;
  #innerCopies: Set<unknown> | undefined;

  constructor(value: unknown) {
    this.value = value;
  }

  /** Puts `part` at the keys. `undefined` takes a field away, and leaves `null` in a list. */
  set(keys: Keys, part: unknown): void {
    this.value = this.#setIn(this.value, keys, part, 0);
  }

  #setIn(whole: unknown, keys: Keys, part: unknown, depth: number): unknown {
    if (depth === keys.length) return part;
    const key = keys[depth];
    const inner = this.#setIn(child(whole, key), keys, part, depth + 1);
    const isList = Array.isArray(whole);
    const fits = isList
      ? /^\d+$/.test(key) && Object.hasOwn(whole, key)
      : whole === undefined || typeof whole === "object";
    if (!fits) {
      const holder = pathOf(keys.slice(0, depth)) || "the value";
      throw new Rejected(400, `${pathOf(keys)} cannot be set, because ${holder} is ${show(whole)}`);
    }
    const isCopy = depth === 0 ? whole && whole === this.#topCopy : this.#innerCopies?.has(whole);
    const copy = isCopy ? whole : isList ? [...whole] : { ...whole as object };
    if (depth === 0) this.#topCopy = copy;
    else (this.#innerCopies ??= new Set()).add(copy);
    if (inner === undefined && !isList) delete (copy as Record<string, unknown>)[key];
    else put(copy as object, key, inner ?? null);
    return copy;
  }
}

/** Gives the holder an own property. Assigning to `__proto__` would change its prototype. */
export function put(holder: object, key: string, value: unknown): void {
  if (key === "__proto__") {
    const access = { writable: true, enumerable: true, configurable: true };
    Object.defineProperty(holder, key, { value, ...access });
  } else (holder as Record<string, unknown>)[key] = value;
}
