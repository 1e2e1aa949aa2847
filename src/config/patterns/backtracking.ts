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
    return starts * triesOf(pattern, 0, length) <= MAX_TRIES * length;
  });
}

/**
 * At most how many tries the term and the rest of the pattern take, from one place in a text of
 * this length. `after` is the tries of the rest, or 0 if there is none and so nothing can fail.
 */
function triesOf(term: Term, after: number, length: number): number {
  const rest = Math.max(after, 1);
  if (term.kind === "reference") return length * rest;
  if (term.kind === "repeat") {
    const each = triesOf(term.body, 1, length);
    const most = Math.min(term.max, term.min + length);
    const counts = most - term.min + 1;
    return each === 1 && after === 0 ? 1 : counts * each ** most * rest;
  }
  if (term.kind !== "group") return rest;

  const inside = (following: number) =>
    term.alternatives
      .map((terms) => terms.reduceRight((tries, inner) => triesOf(inner, tries, length), following))
      .reduce((sum, tries) => sum + tries);
  if (!isLookaround(term)) return inside(after);
  // A lookbehind runs backwards, and the order matters if it holds another lookaround.
  const nests = termsOf(term).slice(1).some((inner) =>
    inner.kind === "group" && isLookaround(inner)
  );
  // A lookaround is never tried in a second way, so its tries add to the rest's.
  return nests ? Infinity : inside(1) + rest;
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
