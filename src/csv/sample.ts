/** The first rows of a file, and where their quoted cells lie, before the delimiter is known. */

/** What is known of a file before it is sampled. */
export interface SampleOptions {
  /** The characters that may be the delimiter. */
  delimiters: readonly string[];
  quotes: boolean;
  escape: string | undefined;
  /** The sample is this many rows, however many lines their cells take. */
  rows: number;
  /** It ends sooner if it has this many characters. */
  maxLength: number;
}

/** Text in quotes that is a cell by one of the delimiters. */
interface QuotedCell {
  start: number;
  /** The position after its closing quote. */
  end: number;
  /** The delimiter or line break before it. */
  before: string;
  /** The delimiter or line break after it; none if it is still open where the sample ends. */
  after?: string;
}

/** Where the scan stands. `closed` follows a quote that ends the cell, unless a second comes. */
type State = "cellStart" | "unquoted" | "quoted" | "escaped" | "closed";

/** Scans the start of a file as it arrives, each character once. */
export class Sample {
  /** The whole lines so far. */
  text = "";
  /** Whether it needs no more text. */
  complete = false;
  readonly #cells: QuotedCell[] = [];
  #state: State = "cellStart";
  #lastSeparator = "\n";
  #previous = "";
  /** Whether the last quote inside a cell came after a backslash. */
  #afterBackslash = false;
  #partLine = "";
  #length = 0;
  #rows = 0;

  constructor(readonly options: SampleOptions) {}

  /** Takes the next piece of the file, or as much of it as the sample needs. */
  add(piece: string): void {
    const { rows, maxLength } = this.options;
    let lineStart = 0;
    for (let at = 0; at < piece.length && !this.complete; at++) {
      const char = piece[at];
      this.#state = this.#stateAfter(char);
      this.#previous = char;
      if (char === "\n") {
        this.text += this.#partLine + piece.slice(lineStart, at + 1);
        lineStart = at + 1;
        this.#partLine = "";
        this.complete = this.#state === "cellStart" && ++this.#rows === rows;
      }
      if (++this.#length > maxLength) this.complete = true;
    }
    this.#partLine += piece.slice(lineStart);
  }

  /**
   * The text, with a placeholder for each quoted cell that lies beside another delimiter.
   * `delimiter` does not see those quotes as a cell's, so it would find rows and cells inside them.
   */
  textFor(delimiter: string): string {
    let text = "";
    let from = 0;
    for (const { start, end, before, after = "\n" } of this.#cells) {
      const own = [before, after].every((char) => char === delimiter || char === "\n");
      if (own || start >= this.text.length) continue;
      text += `${this.text.slice(from, start)}"x"`;
      from = Math.min(end, this.text.length - 1);
    }
    return text + this.text.slice(from);
  }

  #stateAfter(char: string): State {
    const { delimiters, quotes } = this.options;
    if (this.#state === "escaped") return "quoted";
    if (this.#state === "quoted") return this.#stateInQuotes(char);
    const separates = char === "\n" || delimiters.includes(char);
    if (this.#state === "closed") {
      const cell = this.#cells.at(-1)!;
      const doubled = char === '"' && this.#previous === '"';
      // With no escape set, `\"` may still be one, unless the cell plainly ends there.
      const ends = char === "\n" || (separates && [char, "\n"].includes(cell.before));
      if (doubled || (this.#afterBackslash && !ends && char !== " ")) {
        cell.end = Infinity;
        return "quoted";
      }
      if (separates) cell.after = char;
      else if (char === " ") return "closed";
      else this.#cells.pop();
    }
    if (separates) {
      this.#lastSeparator = char;
      return "cellStart";
    }
    if (this.#state !== "cellStart") return "unquoted";
    if (char === " " && this.#lastSeparator !== "\n") return "cellStart";
    if (char !== '"' || !quotes) return "unquoted";
    this.#cells.push({ start: this.#length, end: Infinity, before: this.#lastSeparator });
    return "quoted";
  }

  #stateInQuotes(char: string): State {
    const { escape } = this.options;
    if (char === escape) return "escaped";
    if (char !== '"') return "quoted";
    this.#cells.at(-1)!.end = this.#length + 1;
    this.#afterBackslash = !escape && this.#previous === "\\";
    return "closed";
  }
}
