/** Finds the field that a path was meant to name, when the path names nothing. */

import { normalized } from "../../internal/text/normalized.ts";
import { getIn, type Keys, pathOf, splitBrackets } from "./paths.ts";

/** A key without the differences that are easy to overlook. */
function loosely(key: string): string {
  // Most keys are ASCII, and `normalize` would be the slowest part of a search.
  return (/[^ -~]/.test(key) ? normalized(key) : key).trim().toLowerCase();
}

/** The same text for all paths that differ only in which item of a list they name. */
function shapeOf(keys: Keys): string {
  return pathOf(keys.flatMap(splitBrackets).map((key) => /^\d+$/.test(key) ? "*" : key));
}

/** Knows the paths of one file. A spelling that the file itself uses is never a near miss. */
export class NearMisses {
  readonly #known = new Set<string>();

  addPath(keys: Keys): void {
    const split = keys.flatMap(splitBrackets);
    for (let i = 1; i <= split.length; i++) this.#known.add(shapeOf(split.slice(0, i)));
  }

  /** The path of a field that differs from the missing one only in case, spaces, dots or a `*`. */
  find(root: unknown, keys: Keys): string | undefined {
    let holder = root;
    let depth = 0;
    while (depth < keys.length && getIn(holder, [keys[depth]]) !== undefined) {
      holder = getIn(holder, [keys[depth++]]);
    }
    if (typeof holder !== "object" || holder === null) return undefined;
    const [before, rest] = [keys.slice(0, depth), keys.slice(depth)];
    const isNew = (key: string) => !this.#known.has(shapeOf([...before, key]));

    if (Array.isArray(holder)) {
      const inItems = !/^\d+$/.test(rest[0]) &&
        holder.some((item) => getIn(item, rest) !== undefined);
      const meant = [...before, "*", ...rest];
      return inItems && !this.#known.has(shapeOf(meant)) ? pathOf(meant) : undefined;
    }
    // The first key alone, then with each further key: a dot may have been part of the name.
    const wanted = rest.map((_, i) => loosely(rest.slice(0, i + 1).join(".")));
    for (const key of Object.keys(holder)) {
      const used = wanted.indexOf(loosely(key)) + 1;
      if (!used) continue;
      const inner = getIn(holder, [key]);
      const after = rest.slice(used);
      if (inner === undefined || (after.length && typeof inner !== "object")) continue;
      if (isNew(key)) return pathOf([...before, key, ...after]);
    }
  }
}
