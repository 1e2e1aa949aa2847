/** Feeds Papa Parse whole lines, and adds what it lacks: line numbers, a bound, and recovery. */

// @ts-ignore: the package ships no types, so the part in use is declared below.
import untyped from "papaparse";
import { Rejected } from "../core/errors.ts";
import type { Item } from "../internal/item.ts";
import { countBreaks, type RecordReader, tooLong } from "../steps/files/text_splitter.ts";

const Papa = untyped as {
  parse(text: string, config: object): {
    data: string[][];
    errors: { code: string; row: number }[];
  };
  unparse(rows: string[][], config: object): string;
};

/** How the cells are written. */
export interface Dialect {
  delimiter: string;
  quotes: boolean;
  maxLength: number;
  /** Whether spaces after a delimiter are padding, as in `id, name`. */
  padded?: boolean;
}

/** Takes the rows, in order. */
export interface RowSink {
  row(cells: string[], line: number): void;
  bad(item: Item<never>): void;
}

const QUOTE_FIX = `mend it, or set "quotes" to false if quotes are plain text in this file`;

/** Whether a row holds nothing but delimiters and space. */
export function isBlank(cells: readonly string[]): boolean {
  for (const cell of cells) if (cell.trim()) return false;
  return true;
}

/** The cells as a row of CSV again. */
export function joinRow(cells: string[], { delimiter, quotes }: Dialect): string {
  return quotes ? Papa.unparse([cells], { delimiter }) : cells.join(delimiter);
}

/** The text without the spaces after its delimiters. Those inside quotes stay. */
function unpad(text: string, { delimiter, quotes }: Dialect): string {
  const mark = `\\u${delimiter.charCodeAt(0).toString(16).padStart(4, "0")}`;
  const cell = quotes ? `("[^"]*(?:""[^"]*)*"?)?` : "()";
  return text.replace(new RegExp(`(?:(${mark}) *|(?<![^\\n])(?="))${cell}`, "g"), "$1$2");
}

/** Cuts text into rows. A row with a faulty quote costs its first line, and the rest is read anew. */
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

  constructor(readonly dialect: Dialect, readonly sink: RowSink, firstLine: number) {
    this.#line = firstLine;
  }

  lastLine(): number {
    return this.#line + countBreaks(this.#text);
  }

  read(piece: string, last: boolean): void {
    this.#text += piece;
    if (piece.includes('"')) this.#quoted = false;
    const mayEndRow = !this.#quoted && piece.includes("\n");
    if (!mayEndRow && !last && this.#text.length <= this.dialect.maxLength) return;
    while (this.#text && (this.#skipped === undefined ? this.#parse(last) : this.#skip()));
  }

  /** Parses some lines. Returns whether there is more to do before the next piece. */
  #parse(last: boolean): boolean {
    const text = this.#text;
    const { delimiter, quotes, maxLength, padded } = this.dialect;
    // No block is longer than the limit, so no row in one is.
    const furthest = text.lastIndexOf("\n", maxLength);
    if (furthest < 0) {
      if (text.length <= maxLength) return false;
      this.sink.bad(tooLong(this.#line, maxLength));
      this.#skipped = 0;
      return true;
    }
    const end = this.#window < furthest ? text.indexOf("\n", this.#window) : furthest;
    const block = padded ? unpad(text.slice(0, end + 1), this.dialect) : text.slice(0, end + 1);
    // Papa Parse takes a byte-order mark off whatever it is given.
    const { data, errors: [fault] } = Papa.parse(block[0] === "\ufeff" ? `\ufeff${block}` : block, {
      delimiter,
      newline: "\n",
      fastMode: quotes ? undefined : true,
    });

    const count = fault ? fault.row : data.length - 1;
    const lines = this.#emit(data, count, !fault && countBreaks(block) === count);
    this.#window *= 2;
    if (!fault) this.#text = text.slice(end + 1);
    else if (count > 0) this.#dropLines(lines);
    else if (fault.code !== "MissingQuotes") {
      this.#badQuote("a quoted cell is not closed, or has text after its closing quote");
    } else if (end < furthest) this.#window = end * 2;
    else if (last && end + 1 === text.length) this.#badQuote("a quote is never closed");
    else if (text.length > maxLength) throw this.#runaway();
    else {
      this.#quoted = !text.includes('"', end);
      return false;
    }
    return true;
  }

  /** Hands on the first `count` rows, and returns how many lines they took. */
  #emit(rows: string[][], count: number, oneLineEach: boolean): number {
    const first = this.#line;
    for (let i = 0; i < count; i++) {
      const cells = rows[i];
      this.sink.row(cells, this.#line++);
      if (!oneLineEach) { for (const cell of cells) this.#line += countBreaks(cell); }
    }
    return this.#line - first;
  }

  #dropLines(count: number): void {
    let at = 0;
    while (count--) at = this.#text.indexOf("\n", at) + 1;
    this.#text = this.#text.slice(at);
  }

  #badQuote(cause: string): void {
    const line = this.#line++;
    const data = this.#text.slice(0, this.#text.indexOf("\n"));
    this.sink.bad({ line, data, error: new Rejected(400, `line ${line}: ${cause}; ${QUOTE_FIX}`) });
    this.#dropLines(1);
    this.#window = 1;
  }

  /** Throws away a line that is past the limit. Returns whether its end has come. */
  #skip(): boolean {
    const end = this.#text.indexOf("\n");
    const part = end < 0 ? this.#text : this.#text.slice(0, end);
    if (this.dialect.quotes) this.#skipped! += part.split('"').length - 1;
    this.#text = this.#text.slice(part.length + 1);
    if (end < 0) return false;
    if (this.#skipped! % 2) throw this.#runaway();
    this.#skipped = undefined;
    this.#line++;
    return true;
  }

  /** The lines that follow may be rows, or the rest of one cell, so reading cannot go on. */
  #runaway(): Rejected {
    return new Rejected(
      413,
      `line ${this.#line}: a quote is not closed within ${this.dialect.maxLength} characters; ` +
        `raise "maxRecordLength", ${QUOTE_FIX}`,
    );
  }
}
