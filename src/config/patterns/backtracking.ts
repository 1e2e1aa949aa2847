/** What a pattern can cost in JavaScript's own engine, which tries each way to match in turn. */

import { type Group, isLookaround, type Term, termsOf } from "./syntax.ts";

/** The most tries for each character of the text that still count as linear time. */
const MAX_TRIES = 100;
/** A short text shows up a large constant, and a long one any growth that is faster than linear. */
const TEXT_LENGTHS = [100, 1e9];

/** Whether JavaScript's engine takes linear time on every text. In doubt, it says no. */
export function backtracksLittle(pattern: Group, multiline: boolean): boolean {
  const anchored = !multiline &&
    pattern.alternatives.every(([first]) => first?.kind === "assertion" && first.source === "^");
  return TEXT_LENGTHS.every((length) => {
    const starts = anchored ? 1 : length;
    return starts * waysOf(pattern, length, true) <= MAX_TRIES * length;
  });
}

/**
 * At most how many ways to match the term are tried, from one place in a text of this length.
 * `endsPattern` says that nothing comes after the term, so that its first match is final.
 */
function waysOf(term: Term, length: number, endsPattern: boolean): number {
  if (term.kind === "reference") return length;
  if (term.kind === "group") {
    const isFinal = endsPattern && !isLookaround(term);
    let sum = 0;
    for (const terms of term.alternatives) {
      const ways = terms.map((inner, i) =>
        waysOf(inner, length, isFinal && i === terms.length - 1)
      );
      sum += ways.reduce((product, each) => product * each, 1);
    }
    return sum;
  }
  if (term.kind !== "repeat") return 1;
  const each = waysOf(term.body, length, false);
  const most = Math.min(term.max, term.min + length);
  const counts = most - term.min + 1;
  return each === 1 && endsPattern ? 1 : counts * each ** most;
}

/** Whether a repeated group holds a choice, as in `(a+)+`. Only that takes exponential time. */
export function repeatsAChoice(pattern: Group): boolean {
  const isChoice = (term: Term) =>
    term.kind === "repeat"
      ? term.min < term.max
      : term.kind === "group" && term.alternatives.length > 1;
  return termsOf(pattern).some((term) =>
    term.kind === "repeat" && term.max > 1 && termsOf(term.body).some(isChoice)
  );
}
