/**
 * Runs a JavaScript pattern on RE2, with the meaning that it has in JavaScript.
 *
 * The two differ over `.`, `\s`, `\p`, letter case, line breaks and surrogates, so RE2 is never
 * asked about a character. JavaScript says which parts of the pattern each character matches, and
 * RE2 gets those parts as plain lists of characters.
 */

import { type Group, isCapturing, isLookaround, type Term, termsOf } from "./syntax.ts";

/** The part of the package `re2js` that is used. */
export interface Re2 {
  compile(pattern: string): Program;
}

interface Program {
  test(text: string): boolean;
  matcher(text: string): {
    find(from: number): boolean;
    groupCount(): number;
    start(group: number): number;
    end(group: number): number;
  };
}

/** The whole match and then each group, as `RegExp.exec` gives them. */
export type Match = (string | undefined)[] & { index: number };

const ASCII = /* @__PURE__ */ Array.from({ length: 128 }, (_, code) => String.fromCharCode(code));
const LINE_BREAKS = ["\n", "\r", "\u2028", "\u2029"];
/** The most characters whose stand-ins are remembered, for one pattern. */
const MAX_REMEMBERED = 16_384;

/** What the pattern has that RE2 cannot run with the same result, if anything. */
export function unsupportedIn(
  regexp: RegExp,
  pattern: Group,
  captures: boolean,
): string | undefined {
  const byLine = hasLineAnchors(regexp, pattern);
  for (const term of termsOf(pattern)) {
    if (term.kind === "reference") return `the backreference or escape ${term.source}`;
    if (term.kind === "group" && term.opening !== "(?:" && !isCapturing(term)) {
      return `${isLookaround(term) ? "the lookaround" : "the flags in"} ${term.opening}…)`;
    }
    // JavaScript skips a repetition that matches nothing, and RE2 takes it.
    if (captures && term.kind === "repeat" && term.min < term.max && canBeEmpty(term.body)) {
      return "an optional group that can match nothing, as in (a*)?";
    }
    // To RE2 only \n ends a line, so it must be able to stand in for the other line breaks.
    if (term.kind === "character" && byLine) {
      const test = testFor(term.source, regexp);
      const matched = LINE_BREAKS.filter((char) => test.test(char)).length;
      if (matched > 0 && matched < LINE_BREAKS.length) {
        return `${term.source}, which tells line breaks apart, with ^ or $ under the flag m`;
      }
    }
  }
}

function canBeEmpty(term: Term): boolean {
  if (term.kind === "repeat") return term.min === 0 || canBeEmpty(term.body);
  if (term.kind === "group") return term.alternatives.some((terms) => terms.every(canBeEmpty));
  return term.kind !== "character";
}

function hasLineAnchors({ multiline }: RegExp, pattern: Group): boolean {
  return multiline &&
    termsOf(pattern).some((term) => term.kind === "assertion" && "^$".includes(term.source));
}

function testFor(character: string, { flags }: RegExp): RegExp {
  return new RegExp(`^(?:${character})$`, flags.replace(/[gm]/g, ""));
}

/**
 * A pattern that RE2 supports, run on it. Each character outside ASCII is replaced by a stand-in,
 * which it shares with all those that the pattern cannot tell from it.
 */
export class Re2Pattern {
  readonly #engine: Re2;
  readonly #pattern: Group;
  readonly #byLine: boolean;
  /** Finds the characters that need a stand-in. */
  readonly #foreign: RegExp;
  /** For each one-character term, by its source: its test, and what RE2 is to match for it. */
  readonly #classes = new Map<string, { test: RegExp; members: string[] }>();
  /** The stand-ins, by which of the terms their characters match. */
  readonly #standIns = new Map<string, string>();
  readonly #remembered = new Map<string, string>();
  /** Compiled again after a new stand-in. A pattern has only so many of those. */
  #program: Program | undefined;

  /** Throws RE2's error if the pattern is too large for it. */
  constructor(engine: Re2, regexp: RegExp, pattern: Group) {
    this.#engine = engine;
    this.#pattern = pattern;
    this.#byLine = hasLineAnchors(regexp, pattern);
    this.#foreign = new RegExp(
      `[^\\0-\\x7f]${this.#byLine ? "|\\r" : ""}`,
      regexp.unicode ? "gu" : "g",
    );
    for (const term of termsOf(pattern)) {
      if (term.kind !== "character" || this.#classes.has(term.source)) continue;
      const test = testFor(term.source, regexp);
      this.#classes.set(term.source, { test, members: ASCII.filter((char) => test.test(char)) });
    }
    this.#compiled();
  }

  test(text: string): boolean {
    const replaced = this.#withStandIns(text);
    return this.#compiled().test(replaced);
  }

  /** Gives the first match from each place that is asked for. Not for a pattern with the flag `u`. */
  searchIn(text: string): (from: number) => Match | null {
    const replaced = this.#withStandIns(text);
    const matcher = this.#compiled().matcher(replaced);
    return (from) => {
      if (from > text.length || !matcher.find(from)) return null;
      const groups = [];
      for (let i = 0; i <= matcher.groupCount(); i++) {
        const start = matcher.start(i);
        groups.push(start < 0 ? undefined : text.slice(start, matcher.end(i)));
      }
      return Object.assign(groups, { index: matcher.start(0) });
    };
  }

  #withStandIns(text: string): string {
    return text.replace(this.#foreign, (char) => this.#remembered.get(char) ?? this.#standIn(char));
  }

  #standIn(char: string): string {
    if (this.#byLine && LINE_BREAKS.includes(char)) return "\n";
    const classes = [...this.#classes.values()];
    const matched = classes.map(({ test }) => test.test(char));
    const key = matched.map(Number).join("");
    let standIn = this.#standIns.get(key);
    if (!standIn) {
      standIn = String.fromCharCode(ASCII.length + this.#standIns.size);
      this.#standIns.set(key, standIn);
      for (const [i, { members }] of classes.entries()) if (matched[i]) members.push(standIn);
      this.#program = undefined;
    }
    if (this.#remembered.size === MAX_REMEMBERED) this.#remembered.clear();
    this.#remembered.set(char, standIn);
    return standIn;
  }

  #compiled(): Program {
    const flags = this.#byLine ? "(?m)" : "";
    return this.#program ??= this.#engine.compile(flags + this.#sourceOf(this.#pattern));
  }

  #sourceOf(term: Term): string {
    if (term.kind === "group") {
      const inner = term.alternatives.map((terms) => terms.map((t) => this.#sourceOf(t)).join(""));
      return `${isCapturing(term) ? "(" : "(?:"}${inner.join("|")})`;
    }
    if (term.kind === "repeat") {
      const { body, min, max, lazy } = term;
      return `${this.#sourceOf(body)}{${min},${max === Infinity ? "" : max}}${lazy ? "?" : ""}`;
    }
    if (term.kind !== "character") return term.source;
    const codes = this.#classes.get(term.source)!.members.map((char) => char.charCodeAt(0));
    // RE2 has no empty class, so that one holds a character that is never a stand-in.
    return `[${(codes.length ? codes : [0x10ffff]).map((c) => `\\x{${c.toString(16)}}`).join("")}]`;
  }
}
