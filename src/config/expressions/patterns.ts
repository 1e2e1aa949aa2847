/** Gives JSONata the engine that was chosen for each of an expression's patterns. */

import { Rejected } from "../../core/errors.ts";
import type { Patterns } from "../patterns/patterns.ts";
import type { Match, Re2Pattern } from "../patterns/re2.ts";
import { parsePattern, termsOf } from "../patterns/syntax.ts";

/** The longest text for a pattern that may not take linear time. */
const MAX_TEXT = 16_384;

/** What JSONata uses of a `RegExp`. */
interface Searcher {
  lastIndex: number;
  exec(text: string): Match | null;
}

/** The value for JSONata's option `RegexEngine`. It calls it with `new` for each use of a pattern. */
export function regexEngine(patterns: Patterns): RegExpConstructor {
  return function (regexp: RegExp): Searcher {
    const engine = patterns.engineOf(regexp);
    if (engine.kind === "re2") return new Re2Searcher(engine.pattern);
    return engine.kind === "native" ? new RegExp(regexp) : new BoundedRegExp(regexp);
  } as unknown as RegExpConstructor;
}

class Re2Searcher implements Searcher {
  lastIndex = 0;
  readonly #pattern: Re2Pattern;
  /** Kept for the text's next match, because preparing a search reads the whole text. */
  #search: { text: string; from(index: number): Match | null } | undefined;

  constructor(pattern: Re2Pattern) {
    this.#pattern = pattern;
  }

  exec(given: unknown): Match | null {
    const text = String(given);
    if (this.#search?.text !== text) this.#search = { text, from: this.#pattern.searchIn(text) };
    const match = this.#search.from(Math.max(Math.trunc(this.lastIndex) || 0, 0));
    this.lastIndex = match ? match.index + match[0]!.length : 0;
    return match;
  }
}

/** Refuses long text, because a match that has begun cannot be interrupted. */
class BoundedRegExp extends RegExp {
  override exec(text: string): RegExpExecArray | null {
    if (text?.length > MAX_TEXT && repeats(this)) {
      const limit = `/${this.source}/ takes at most ${MAX_TEXT} characters, not ${text.length}`;
      throw new Rejected(413, `${limit}; shorten the text with $substring`);
    }
    return super.exec(text);
  }
}

function repeats(regexp: RegExp): boolean {
  return termsOf(parsePattern(regexp)).some((term) => term.kind === "repeat" && term.max > 1);
}
