/** Patterns as a tree of tokens, so that a look-up's cost depends little on how many there are. */
export class SubjectTree {
  readonly #literals = new Map<string, SubjectTree>();
  #star: SubjectTree | undefined;
  /** The first pattern that ends here, and the first that has `>` here. */
  #end = Infinity;
  #rest = Infinity;

  /** Adds the pattern with this index. */
  add(tokens: readonly string[], index: number, depth = 0): void {
    const token = tokens[depth];
    if (token === undefined) this.#end = Math.min(this.#end, index);
    else if (token === ">") this.#rest = Math.min(this.#rest, index);
    else if (token === "*") (this.#star ??= new SubjectTree()).add(tokens, index, depth + 1);
    else {
      if (!this.#literals.has(token)) this.#literals.set(token, new SubjectTree());
      this.#literals.get(token)!.add(tokens, index, depth + 1);
    }
  }

  /** The lowest index among the patterns that match all that this pattern does, or `Infinity`. */
  firstToCover(tokens: readonly string[], depth = 0): number {
    if (depth === tokens.length) return this.#end;
    if (tokens[depth] === ">") return this.#rest;
    return Math.min(
      this.#rest,
      this.#literals.get(tokens[depth])?.firstToCover(tokens, depth + 1) ?? Infinity,
      this.#star?.firstToCover(tokens, depth + 1) ?? Infinity,
    );
  }

  /** The lowest index among the patterns that match, or `Infinity`. */
  first(tokens: readonly string[], depth = 0): number {
    if (depth === tokens.length) return this.#end;
    return Math.min(
      this.#rest,
      this.#literals.get(tokens[depth])?.first(tokens, depth + 1) ?? Infinity,
      this.#star?.first(tokens, depth + 1) ?? Infinity,
    );
  }
}
