/** Guards around those of JSONata's functions in which one call could take very long. */

import type jsonata from "jsonata";
import { then } from "../../internal/async/then.ts";
import { bigDigitsOf } from "../big_integers/json_text.ts";
import type { Clock } from "./clock.ts";
import { CLOCK } from "./environment.ts";
import { SearchedText, SHORT_SEARCH } from "./long_search.ts";
import { MAX_CHARACTERS } from "./results.ts";
import { refuse, ROUNDING_FIX } from "./stand_ins.ts";

/** Takes a call's arguments, and gives those to call the function with. */
type Guard = (args: unknown[], clock: Clock) => unknown[];
type Callback = ((...args: unknown[]) => unknown) & { arity?: number };

/** The code of one of JSONata's functions. */
export type Implementation = (this: jsonata.Focus, ...args: unknown[]) => unknown;
export type Wrapper = (original: Implementation) => Implementation;

/** JSONata takes quadratic time over a picture, which may come from the message. */
const MAX_PICTURE = 1000;
/** JSONata's own limit on padding, which it applies to the width alone. */
const MAX_PADDING = 10_000_000;

const GUARDS: Record<string, Guard[]> = {
  map: [pacedCallback],
  filter: [pacedCallback],
  single: [pacedCallback],
  reduce: [pacedCallback],
  sift: [pacedCallback],
  each: [pacedCallback],
  sort: [withComparison, pacedCallback],
  match: [pacedMatches],
  split: [pacedMatches, linearSearch],
  replace: [pacedMatches, linearSearch],
  contains: [linearSearch],
  substringBefore: [linearSearch],
  substringAfter: [linearSearch],
  formatNumber: [shortPicture(1)],
  formatInteger: [shortPicture(1), finiteNumber],
  parseInteger: [shortPicture(1), keptDigits],
  number: [keptDigits],
  fromMillis: [shortPicture(1)],
  toMillis: [shortPicture(1)],
  now: [shortPicture(0)],
  pad: [boundedPadding],
  string: [boundedIndentation],
};

/** JSONata's definition of each function, or `undefined` for a name that is not one. */
export async function builtIns(
  library: typeof jsonata,
  names: string[],
): Promise<({ implementation: Implementation } | undefined)[]> {
  const found = [];
  for (const name of names) found.push(await library(`$${name}`).evaluate(undefined));
  return found;
}

/** Puts the guards around the functions, and `wrappers` around those, for this expression only. */
export async function guardFunctions(
  compiled: jsonata.Expression,
  library: typeof jsonata,
  wrappers: ReadonlyMap<string, Wrapper> = new Map(),
): Promise<void> {
  const names = [...new Set([...Object.keys(GUARDS), ...wrappers.keys()])];
  const originals = await builtIns(library, names);
  for (const [i, name] of names.entries()) {
    if (!originals[i]) continue;
    const original = originals[i].implementation;
    const guards = GUARDS[name] ?? [];
    const guarded: Implementation = function (...args) {
      const clock = this.environment.lookup(CLOCK);
      for (const guard of guards) args = guard(args, clock);
      const result = original.apply(this, args);
      if (!(args[0] instanceof SearchedText)) return result;
      return then(result, (found) => found instanceof SearchedText ? found.valueOf() : found);
    };
    const implementation = wrappers.get(name)?.(guarded) ?? guarded;
    // For a partial call, as in `$pad(?, 5)`, JSONata reads the parameters from the source.
    implementation.toString = () => original.toString();
    compiled.assign(name, { ...originals[i], implementation, arity: original.length });
  }
}

/** A built-in callback, as in `$reduce(lists, $append)`, never passes the clock by itself. */
function paced(callback: Callback, clock: Clock): Callback {
  const call = (...args: unknown[]) => then(clock.checkpoint(), () => callback(...args));
  return Object.assign(call, { arity: callback.arity ?? callback.length });
}

function pacedCallback([items, callback, ...rest]: unknown[], clock: Clock): unknown[] {
  const isFunction = typeof callback === "function";
  return [items, isFunction ? paced(callback as Callback, clock) : callback, ...rest];
}

/** Each match takes linear time, but there may be many, and each may look at the whole text. */
function pacedMatches([text, pattern, ...rest]: unknown[], clock: Clock): unknown[] {
  const pace = (find: unknown): unknown =>
    typeof find !== "function" ? find : async (...args: unknown[]) => {
      await clock.checkpoint();
      const match = await find(...args);
      return match?.next ? { ...match, next: pace(match.next) } : match;
    };
  return [text, pace(pattern), ...rest];
}

/** Spells out the usual order, so that it can be paced. JSONata reports a list that has none. */
function withComparison([items, comparison]: unknown[]): unknown[] {
  const hasOrder = !comparison && Array.isArray(items) &&
    (items.every(Number.isFinite) || items.every((item) => typeof item === "string"));
  return [items, hasOrder ? (a: string, b: string) => a > b : comparison];
}

function linearSearch([text, wanted, ...rest]: unknown[]): unknown[] {
  const isLong = typeof text === "string" && typeof wanted === "string" &&
    wanted.length > SHORT_SEARCH;
  return [isLong ? new SearchedText(text, wanted) : text, wanted, ...rest];
}

function shortPicture(index: number): Guard {
  return (args) => {
    const picture = args[index];
    if (typeof picture !== "string" || picture.length <= MAX_PICTURE) return args;
    refuse(`a picture may have ${MAX_PICTURE} characters, not ${picture.length}`);
  };
}

/** JSON's `1e999` is read as infinity, which JSONata would spell in letters for ever. */
function finiteNumber(args: unknown[]): unknown[] {
  if (args[0] !== Infinity && args[0] !== -Infinity) return args;
  refuse("$formatInteger needs a finite number");
}

/** Refuses the text of an integer that would come out with other digits, such as a long id. */
function keptDigits(args: unknown[]): unknown[] {
  const [text] = args;
  if (typeof text !== "string" || text.length < 16) return args;
  const hasRadix = /^0[box][\da-f]+$/i.test(text) && Number.isFinite(Number(text));
  const decimal = hasRadix ? `${BigInt(text)}` : text.replaceAll(",", "");
  const digits = bigDigitsOf(decimal)?.replace(/^(-?)0+/, "$1");
  if (!digits || digits === Number(digits).toLocaleString("en", { useGrouping: false })) {
    return args;
  }
  const fix = hasRadix ? "keep it as text" : ROUNDING_FIX;
  refuse(`the text is an integer beyond 2^53, and would be rounded as a number; ${fix}`);
}

function boundedPadding(args: unknown[]): unknown[] {
  const [, width, filler] = args;
  const length = typeof filler === "string" && filler.length > 1 ? filler.length : 0;
  if (!(Math.abs(Number(width)) * length > MAX_PADDING)) return args;
  refuse(`the width of $pad, times the length of its filler, may be at most ${MAX_PADDING}`);
}

/** The indentation of `$string(value, true)` grows with the value's size times its depth. */
function boundedIndentation(args: unknown[]): unknown[] {
  let spaces = 0;
  function count(value: unknown, depth: number): void {
    if ((spaces += 2 * depth) > MAX_CHARACTERS) {
      refuse(`$string would indent by more than ${MAX_CHARACTERS} characters`);
    }
    if (typeof value !== "object" || value === null || "_jsonata_lambda" in value) return;
    for (const inner of Object.values(value)) count(inner, depth + 1);
  }
  if (args[1]) count(args[0], 0);
  return args;
}
