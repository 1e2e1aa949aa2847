/** Feeds Papa Parse whole lines, and adds what it lacks: line numbers, a bound, and recovery. */

// @ts-ignore: the package ships no types, so the part in use is declared below.
import untyped from "papaparse";
import { Rejected } from "../core/errors.ts";
import type { Item } from "../internal/item.ts";
import { countBreaks, type RecordReader, tooLong } from "../steps/files/text_splitter.ts";
import { type Dialect, withDoubledQuotes, withoutPadding } from "./dialect.ts";

const Papa = untyped as {
  parse(text: string, config: object): {
    data: string[][];
    errors: { code: string; row: number; index: number }[];
  };
};

/** Takes the rows, in order. */
export interface RowSink {
  /** `mayBeCut` says that the text ends in this row, with no line break or closing quote. */
  row(cells: string[], line: number, mayBeCut: boolean): void;
  bad(item: Item<never>): void;
  /** Called when the text is over. */
  end?(): void;
}

const QUOTE_FIX = `mend it, or set "quotes" to false if quotes are plain text in this file`;
/** The advice for a cell that seems to hold `\"`. */
export const ESCAPE_FIX = `mend it, or set "escape" to a backslash if \\" is a quote in this file`;

/** Whether a row holds nothing but delimiters and space. */
export function isBlank(cells: readonly string[]): boolean {
  for (const cell of cells) if (cell.trim()) return false;
  return true;
}

/** Cuts text into rows. A row with a faulty quote costs its first line, and the rest is read again. */
export class RowReader implements RecordReader {
  /** What is not parsed yet. It begins a row, on `#line`. */
  #text = "";
  #line: number;
  /** How much to parse at once. It shrinks at a fault, so that many faults cost linear time. */
  #window = Infinity;
  /** Whether `#text` ends inside a quoted cell, so that only a quote can end the row. */
  #quoted = false;
  /** The quotes seen in a line that is past the limit, while it is being thrown away. */
  #skipped: number | undefined;
  /** Whether what was thrown away so far ends with the escape. */
  #afterEscape = false;

  constructor(
    readonly dialect: Dialect,
    readonly maxLength: number,
    readonly sink: RowSink,
    firstLine: number,
  ) {
    this.#line = firstLine;
  }

  lastLine(): number {
    return this.#line + countBreaks(this.#text);
  }

  read(piece: string, last: boolean): void {
    this.#text += piece;
    if (piece.includes('"')) this.#quoted = false;
    const mayEndRow = !this.#quoted && piece.includes("\n");
    if (!mayEndRow && !last && this.#text.length <= this.maxLength) return;
    while (this.#text && (this.#skipped === undefined ? this.#parse(last) : this.#skip()));
    if (last) this.sink.end?.();
  }

  /** Parses some lines. Returns whether there is more to do before the next piece. */
  #parse(last: boolean): boolean {
    const text = this.#text;
    const { dialect, maxLength } = this;
    const { delimiter, quotes } = dialect;
    // No block is longer than the limit, so no row in one is.
    const furthest = text.lastIndexOf("\n", maxLength);
    if (furthest < 0) {
      if (text.length <= maxLength) return false;
      this.sink.bad(tooLong(this.#line, maxLength));
      this.#skipped = 0;
      return true;
    }
    const end = this.#window < furthest ? text.indexOf("\n", this.#window) : furthest;
    const block = withoutPadding(withDoubledQuotes(text.slice(0, end + 1), dialect), dialect);
    // Papa Parse takes a byte-order mark off whatever it is given.
    const { data, errors: [fault] } = Papa.parse(block[0] === "\ufeff" ? `\ufeff${block}` : block, {
      delimiter,
      newline: "\n",
      fastMode: quotes ? undefined : true,
    });

    const count = fault ? fault.row : data.length - 1;
    // The last line break of the last piece is not the file's own.
    const endsOpen = last && !fault && end + 1 === text.length &&
      !(quotes && block.endsWith('"\n'));
    const lines = this.#emit(data, count, !fault && countBreaks(block) === count, endsOpen);
    const fix = () => this.#fixFor(block.slice(fault.index));
    this.#window *= 2;
    if (!fault) this.#text = text.slice(end + 1);
    else if (count > 0) this.#dropLines(lines);
    else if (fault.code !== "MissingQuotes") {
      this.#badQuote("a quoted cell is not closed, or has text after its closing quote", fix());
    } else if (end < furthest) this.#window = end * 2;
    else if (last && end + 1 === text.length) this.#badQuote("a quote is never closed", fix());
    else if (text.length > maxLength) throw this.#runaway(fix());
    else {
      this.#quoted = !text.includes('"', end);
      return false;
    }
    return true;
  }

  /** Hands on the first `count` rows, and returns how many lines they took. */
  #emit(rows: string[][], count: number, oneLineEach: boolean, endsOpen: boolean): number {
    const first = this.#line;
    for (let i = 0; i < count; i++) {
      const cells = rows[i];
      this.sink.row(cells, this.#line++, endsOpen && i === count - 1);
      if (!oneLineEach) { for (const cell of cells) this.#line += countBreaks(cell); }
    }
    return this.#line - first;
  }

  #dropLines(count: number): void {
    let at = 0;
    while (count--) at = this.#text.indexOf("\n", at) + 1;
    this.#text = this.#text.slice(at);
  }

  /** The advice for the faulty cell with which `text` begins, after its opening quote. */
  #fixFor(text: string): string {
    const [cell] = /^[^"]*(?:""[^"]*)*"?/.exec(text)!;
    return !this.dialect.escape && cell.includes('\\"') ? ESCAPE_FIX : QUOTE_FIX;
  }

  #badQuote(cause: string, fix: string): void {
    const line = this.#line++;
    const data = this.#text.slice(0, this.#text.indexOf("\n"));
    this.sink.bad({ line, data, error: new Rejected(400, `line ${line}: ${cause}; ${fix}`) });
    this.#dropLines(1);
    this.#window = 1;
  }

  /** Throws away a line that is past the limit. Returns whether its end has come. */
  #skip(): boolean {
    const end = this.#text.indexOf("\n");
    const part = end < 0 ? this.#text : this.#text.slice(0, end);
    if (this.dialect.quotes) this.#countQuotes(part);
    this.#text = this.#text.slice(part.length + 1);
    if (end < 0) return false;
    if (this.#skipped! % 2) throw this.#runaway(QUOTE_FIX);
    this.#skipped = undefined;
    this.#afterEscape = false;
    this.#line++;
    return true;
  }

  #countQuotes(part: string): void {
    for (const char of part) {
      if (this.#afterEscape) this.#afterEscape = false;
      else if (char === '"') this.#skipped!++;
      else this.#afterEscape = char === this.dialect.escape && this.#skipped! % 2 === 1;
    }
  }

  /** The lines that follow may be rows, or the rest of one cell, so reading cannot go on. */
  #runaway(fix: string): Rejected {
    return new Rejected(
      413,
      `line ${this.#line}: a quote is not closed within ${this.maxLength} characters; ` +
        `raise "maxRecordLength", ${fix}`,
    );
  }
}
