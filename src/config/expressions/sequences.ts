/**
 * JSONata's lists of results, made so that adding to one takes constant time.
 *
 * JSONata builds a group, the result of `*` and that of `$spread` by `list = list.concat(items)`,
 * which copies the list for each item. Here the first `concat` copies, and later ones add to that
 * copy for as long as nothing else can refer to it.
 */

import type { Clock } from "./clock.ts";
import { MAX_VALUES } from "./results.ts";

/** The copies that are still being built. One leaves when it is a result, or is put in a list. */
const growing = /* @__PURE__ */ new WeakSet<object>();

const GROWING_LIST: PropertyDescriptorMap = {
  concat: { value: concat },
  // JSONata reads this mark of every result.
  sequence: {
    get(this: unknown[]) {
      growing.delete(this);
    },
  },
};

function concat(this: unknown[], items: unknown[]): unknown[] {
  if (!growing.has(this)) {
    const copy = Object.defineProperties([...this, ...items], GROWING_LIST);
    growing.add(copy);
    return copy;
  }
  for (let i = 0, count = items.length; i < count; i++) this.push(items[i]);
  return this;
}

/** JSONata's `createSequence`, for one evaluation. */
export function sequenceMaker(clock: Clock): (...items: unknown[]) => unknown[] {
  let pushes = 0;
  function push(this: unknown[], item: unknown): number {
    if (this.length >= MAX_VALUES) throw { code: "D2015" };
    // One lookup in nested lists moves each item once for each level.
    if (++pushes % 4096 === 0) clock.throwIfOver();
    if (Array.isArray(item)) growing.delete(item);
    this[this.length] = item;
    return this.length;
  }
  return (...items) => {
    if (Array.isArray(items[0])) growing.delete(items[0]);
    const sequence = items as unknown[] & { sequence: boolean };
    sequence.push = push;
    sequence.concat = concat as never;
    sequence.sequence = true;
    return sequence;
  };
}
