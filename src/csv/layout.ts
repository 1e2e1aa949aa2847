/** Finds a file's delimiter and its header from its first rows, or says what is in doubt. */

import { Rejected } from "../core/errors.ts";
import { show } from "../internal/text/show.ts";
import { countBreaks } from "../steps/files/text_splitter.ts";
import { type Dialect, withDoubledQuotes } from "./dialect.ts";
import { findColumn, findTable, fitsUnder, type Row, rowsBelow, type Table } from "./header.ts";
import { isBlank, RowReader } from "./rows.ts";
import type { Sample } from "./sample.ts";
import { looksLikeRecord } from "./values.ts";

/** The sample as one delimiter reads it. */
interface Reading extends Table {
  delimiter: string;
  /** How many rows below the header fit it, and how many of those have just its width. */
  fits: number;
  exactFits: number;
}

/** Where the sample stands in its file. */
export interface Start {
  firstLine: number;
  /** Whether the options say that the table begins there. */
  fixed: boolean;
}

/** How the table is written, and where it begins. */
export interface Layout {
  dialect: Dialect;
  line: number;
  /** If the header was detected: how to set "headerLine", should it be a record after all. */
  noHeaderFix: string | undefined;
}

/** The sample's first line is not blank. */
export function findLayout(sample: Sample, start: Start): Layout {
  const { quotes, escape } = sample.options;
  const delimiter = findDelimiter(sample, start);
  const rows = rowsOf(sample.text, delimiter, sample, start);
  const found = start.fixed || rows.length === 0 ? undefined : findHeader(rows, delimiter);
  const header = found ?? rows.at(0);
  return {
    dialect: { delimiter, quotes, escape, padded: header?.padded ?? false },
    line: header?.line ?? start.firstLine,
    noHeaderFix: found && noHeaderFix(found, rows, delimiter),
  };
}

function findDelimiter(sample: Sample, start: Start): string {
  const { delimiters } = sample.options;
  const present = delimiters.filter((delimiter) => sample.text.includes(delimiter));
  // A small payload spends most of its time here, so only a real choice is weighed.
  if (present.every((delimiter) => delimiter === delimiters[0])) return delimiters[0];
  const candidates = present.map((delimiter) => ({
    delimiter,
    rows: rowsOf(sample.textFor(delimiter), delimiter, sample, start),
  }));
  const [best, ...others] = candidates
    .flatMap(({ delimiter, rows }) => readingOf(delimiter, rows, start.fixed) ?? [])
    .sort(byMerit);
  // With no table it is one column, which may be padded with delimiters.
  if (!best) {
    return candidates.find(({ rows }) => rows[0]?.cells.length > 1)?.delimiter ?? delimiters[0];
  }

  const rivals = others.filter((other) => isAsLikely(other, best));
  if (rivals.length === 0) return best.delimiter;
  const likely = [best, ...rivals].map(({ delimiter }) => show(delimiter)).join(" or by ");
  throw new Rejected(
    400,
    `line ${best.header.line}: the cells may be separated by ${likely}; set "delimiter"`,
  );
}

function readingOf(delimiter: string, rows: Row[], fixed: boolean): Reading | undefined {
  if (fixed && !(rows[0]?.cells.length > 1)) return undefined;
  const table = fixed ? { header: rows[0] } : findTable(rows);
  if (!table) return undefined;
  const fitting = rowsBelow(table.header, rows).filter((row) => fitsUnder(table.header, row));
  const exact = fitting.filter(({ cells }) => cells.length === table.header.cells.length);
  return { ...table, delimiter, fits: fitting.length, exactFits: exact.length };
}

function byMerit(a: Reading, b: Reading): number {
  return b.fits - a.fits || +!!a.rival - +!!b.rival || b.header.filled - a.header.filled;
}

/** Whether a reading that does not rank above `best` may be the right one all the same. */
function isAsLikely(other: Reading, best: Reading): boolean {
  if (other.fits < best.fits) return false;
  // More columns prove nothing if they are cut at the commas of `Width, cm;Height, cm`.
  const prose = best.header.padded && !other.header.padded;
  return prose || other.header.filled >= best.header.filled || other.exactFits > best.exactFits;
}

function findHeader(rows: Row[], delimiter: string): Row {
  const { header, rival } = findTable(rows) ?? findColumn(rows);
  const mayBeRecord = (row: Row) =>
    looksLikeRecord(row.cells, rowsBelow(row, rows).map(({ cells }) => cells));
  if (rival) {
    // If a single column is likely, the first line may head it, whatever delimiters come later.
    const likely = rival.cells.length === 1 && rival.line > header.line ? rows[0] : header;
    const [first, second] = [likely, rival].sort((a, b) => a.line - b.line);
    const record = [first, second].find(mayBeRecord);
    const neither = record && mayBeRecord(second)
      ? `; if line ${record.line} is a record, set "headerLine" ${
        noHeaderFix(record, rows, delimiter)
      }`
      : "";
    throw new Rejected(
      400,
      `line ${first.line}: this line or line ${second.line} may be the header; ` +
        `set "headerLine"${neither}`,
    );
  }
  if (mayBeRecord(header)) {
    throw new Rejected(
      400,
      `line ${header.line}: this line may be the header or a record; set "headerLine" to ` +
        `${header.line}, or ${noHeaderFix(header, rows, delimiter)}`,
    );
  }
  return header;
}

/** How to set "headerLine" so that `row` is the first record, and what is above it is left out. */
function noHeaderFix(row: Row, rows: Row[], delimiter: string): string {
  const above = rows[rows.indexOf(row) - 1];
  if (!above) return `to 0 with the names in "columns"`;
  // The line above is then replaced as a header is, but says nothing about the delimiter.
  return `to ${above.line} with the names in "columns" and ${show(delimiter)} as "delimiter"`;
}

/** The rows of `text` that are not blank, among as many as the sample asks for. */
function rowsOf(text: string, delimiter: string, { options }: Sample, { firstLine }: Start): Row[] {
  const { quotes, escape } = options;
  const dialect = { delimiter, quotes, escape, padded: delimiter !== " " };
  const lines = withDoubledQuotes(text, dialect).split("\n");
  const rows: Row[] = [];
  let afterBlank = false;
  let count = 0;
  function add(cells: string[], line: number): void {
    if (++count > options.rows) return;
    if (cells.length > 0 && isBlank(cells)) return void (afterBlank = true);
    const at = line - firstLine;
    const marks = cells.map((cell) => cell.trim() !== "");
    const filled = marks.filter(Boolean).length;
    const written = lines.slice(at, at + countBreaks(cells.join("")) + 1).join("\n");
    const padded = dialect.padded && isPadded(written, delimiter);
    rows.push({ line, cells, filled, extent: marks.lastIndexOf(true) + 1, afterBlank, padded });
    afterBlank = false;
  }
  new RowReader(dialect, Infinity, {
    row: add,
    bad: ({ line }) => add([], line!),
  }, firstLine).read(text, false);
  return rows;
}

/** Whether a space follows each of the row's delimiters that has anything after it. */
function isPadded(row: string, delimiter: string): boolean {
  const [, ...rest] = row.replace(/"[^"]*"/g, "x").split(delimiter);
  return rest[0]?.[0] === " " && rest.every((cell) => cell === "" || cell[0] === " ");
}
