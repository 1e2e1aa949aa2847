/** Searching for long text in linear time. JavaScript may compare all of it at every place. */

/** Up to this length, JavaScript's own search is used. */
export const SHORT_SEARCH = 250;

/** Text whose `indexOf` and `split` look for `wanted`, by the Knuth-Morris-Pratt algorithm. */
export class SearchedText extends String {
  readonly #text: string;
  readonly #wanted: string;
  /** For each length of a start of `wanted`, that of the longest shorter start that it ends in. */
  readonly #overlaps: number[] = [0, 0];

  constructor(text: string, wanted: string) {
    super(text);
    this.#text = text;
    this.#wanted = wanted;
    for (let i = 1; i < wanted.length; i++) {
      this.#overlaps.push(this.#matchedAfter(this.#overlaps[i], wanted[i]));
    }
  }

  override indexOf(_wanted: string, from = 0): number {
    for (let at = from, matched = 0; at < this.#text.length; at++) {
      matched = this.#matchedAfter(matched, this.#text[at]);
      if (matched === this.#wanted.length) return at + 1 - matched;
    }
    return -1;
  }

  override split(_wanted: unknown, limit?: number): string[] {
    const pieces = [];
    let from = 0;
    for (let at; (at = this.indexOf(this.#wanted, from)) >= 0; from = at + this.#wanted.length) {
      pieces.push(this.#text.slice(from, at));
    }
    return [...pieces, this.#text.slice(from)].slice(0, limit);
  }

  #matchedAfter(matched: number, char: string): number {
    while (matched > 0 && this.#wanted[matched] !== char) matched = this.#overlaps[matched];
    return this.#wanted[matched] === char ? matched + 1 : 0;
  }
}
