/** Finds a file's delimiter and its header from its first lines, or says what is in doubt. */

import { Rejected } from "../core/errors.ts";
import { show } from "../internal/text/show.ts";
import { type Dialect, isBlank, RowReader } from "./rows.ts";

const DELIMITERS = [",", ";", "\t", "|"];

interface Row {
  line: number;
  /** None if its quotes are faulty. */
  cells: string[];
  /** How many cells hold something, and the place of the last of them. */
  filled: number;
  extent: number;
  afterBlank: boolean;
  /** Whether a space follows each delimiter, as in prose and in files that are typed. */
  padded: boolean;
}

/** The sample as one delimiter reads it. */
interface Reading {
  delimiter: string;
  header: Row;
  /** How many rows, from the header on, are as wide as it. */
  fits: number;
  /** Another row that could be the header. */
  rival?: Row | undefined;
}

/** What is known of the sample. `fixed` says that its first row sets the width of the table. */
export interface Known extends Omit<Dialect, "delimiter"> {
  delimiter: string | undefined;
  firstLine: number;
  fixed: boolean;
}

/** The dialect, and the line of the header. The sample is whole lines, the first not blank. */
export function findLayout(
  sample: string,
  known: Known,
): { delimiter: string; padded: boolean; line: number } {
  const tables = (known.delimiter ? [known.delimiter] : DELIMITERS)
    .map((delimiter) => ({ delimiter, rows: rowsOf(sample, { ...known, delimiter }, known) }));
  const [best, next] = tables
    .flatMap(({ delimiter, rows }) => readTable(delimiter, rows, known.fixed) ?? [])
    .sort(byMerit);
  if (next && byMerit(best, next) === 0) {
    throw new Rejected(
      400,
      `line ${best.header.line}: the cells may be separated by ${show(best.delimiter)} or by ` +
        `${show(next.delimiter)}; set "delimiter"`,
    );
  }
  const { delimiter, header, rival } = best ?? readColumn(tables, known.fixed);
  if (rival) {
    const [first, second] = [header.line, rival.line].sort((a, b) => a - b);
    throw new Rejected(
      400,
      `line ${first}: this line or line ${second} may be the header; set "headerLine"`,
    );
  }
  const { rows } = tables.find((table) => table.delimiter === delimiter)!;
  if (header && !known.fixed && looksLikeData(header, rows[rows.indexOf(header) + 1])) {
    throw new Rejected(
      400,
      `line ${header.line}: this line may be the header or a record; set "headerLine" to ` +
        `${header.line}, or to 0 with the names in "columns"`,
    );
  }
  return { delimiter, padded: header?.padded ?? false, line: header?.line ?? known.firstLine };
}

function byMerit(a: Reading, b: Reading): number {
  return b.fits - a.fits || +!!a.rival - +!!b.rival || b.header.filled - a.header.filled;
}

function rowsOf(sample: string, dialect: Dialect, { firstLine }: Known): Row[] {
  const rows: Row[] = [];
  const lines = sample.split("\n");
  let afterBlank = false;
  function add(cells: string[], line: number): void {
    const marks = cells.map((cell) => cell.trim() !== "");
    const filled = marks.filter(Boolean).length;
    const [, ...rest] = lines[line - firstLine].replace(/"[^"]*"/g, "x").split(dialect.delimiter);
    const padded = dialect.delimiter !== " " && rest[0]?.[0] === " " &&
      rest.every((cell) => cell === "" || cell[0] === " ");
    rows.push({ line, cells, filled, extent: marks.lastIndexOf(true) + 1, afterBlank, padded });
    afterBlank = false;
  }
  new RowReader({ ...dialect, maxLength: Infinity, padded: dialect.delimiter !== " " }, {
    row: (cells, line) => isBlank(cells) ? afterBlank = true : add(cells, line),
    bad: ({ line }) => add([], line!),
  }, firstLine).read(sample, false);
  return rows;
}

/** Whether the cell is a number, a date or an address, as few names of columns are. */
function isValue(cell = ""): boolean {
  return /^[\s\d.,:/+%$€£-]*$/.test(cell) ? /\d/.test(cell) : /\w@[\w-]+\./.test(cell);
}

function looksLikeNames({ cells }: Row): boolean {
  return !cells.some(isValue);
}

/** Whether the row has a value where the next has one too. A year may well name a column. */
function looksLikeData({ cells }: Row, next: Row | undefined): boolean {
  return cells.some((cell, i) =>
    isValue(cell) && !/^(?:19|20)\d\d$/.test(cell) && (!next || isValue(next.cells[i]))
  );
}

/** The real header, if `rows` may begin with a title or notes that pass for a table. */
function headerUnderTitle(rows: Row[]): Row | undefined {
  const [first, second] = rows;
  if (first.padded && second && !second.padded && looksLikeNames(second)) return second;
  const wider = rows.find((row, i) =>
    row.afterBlank && row.extent > first.cells.length && looksLikeNames(row) &&
    rows[i + 1]?.cells.length === row.cells.length
  );
  if (wider) return wider;
  for (let column = 0; column < first.cells.length; column++) {
    // It names a column that holds values below it and none above.
    const start = rows.findIndex(({ cells }) => isValue(cells[column]));
    const row = rows[start - 1];
    if (start < 2 || !row.cells[column] || !looksLikeNames(row)) continue;
    if (!rows.slice(start).every(({ cells }) => isValue(cells[column]))) continue;
    if (row.afterBlank || !looksLikeNames(first)) return row;
  }
}

/** Reads the rows as a table of two columns or more, perhaps under a title. */
function readTable(delimiter: string, rows: Row[], fixed: boolean): Reading | undefined {
  const below = (row: Row) => rows.slice(rows.indexOf(row) + 1);
  const reading = (header: Row, rival?: Row): Reading => {
    const fits = below(header).filter(({ cells }) => cells.length === header.cells.length).length;
    return { delimiter, header, fits: fits + 1, rival };
  };
  if (fixed) return rows[0]?.cells.length > 1 ? reading(rows[0]) : undefined;
  const wide = rows.filter(({ filled }) => filled > 1);
  if (wide.length === 0) return undefined;

  const headsData = (row: Row) =>
    looksLikeNames(row) && !below(row).slice(0, 1).every(looksLikeNames);
  const usual = commonest(wide.map(({ extent }) => extent));
  const full = wide.find(({ extent }) => extent >= usual)!;
  let header = wide[0];
  if (full !== header && looksLikeNames(full)) {
    // A narrower row is above: a title with a delimiter in it, or a header that is too short.
    if (!full.afterBlank && !headsData(full)) return reading(header, full);
    header = full;
  }
  const [second, third] = below(header);
  if (second?.afterBlank && !third?.afterBlank && headsData(second)) return reading(header, second);
  const lower = headerUnderTitle([header, ...below(header)]);
  if (lower) return reading(header, lower);
  if (header === rows[0]) return reading(header);
  // Two columns, the first with no name, as data frames are saved with their index.
  const above = rows[rows.indexOf(header) - 1];
  if (header.cells.length === 2 && above.extent === 2 && above.filled === 1) {
    return reading(header, above);
  }

  // What is above is a title, unless this is one column with delimiters in some of its cells.
  const found = reading(header);
  const broken = rows.find(({ line, cells }) => line < header.line && cells.length === 0);
  if (broken) return reading(header, broken);
  if (!header.afterBlank && (!second || (found.fits - 1) * 2 < below(header).length)) {
    return undefined;
  }
  const prose = header.padded && !headsData(header);
  return looksLikeNames(header) && !prose ? found : reading(header, rows[0]);
}

/** Reads the rows as one column, which may be padded with delimiters. */
function readColumn(tables: { delimiter: string; rows: Row[] }[], fixed: boolean): Reading {
  const { delimiter, rows } = tables.find(({ rows }) => rows[0]?.cells.length > 1) ?? tables[0];
  const [header, second, third] = rows;
  const titled = !fixed && second?.afterBlank && third && !third.afterBlank &&
    looksLikeNames(second);
  return { delimiter, header, fits: 0, rival: titled ? second : undefined };
}

/** The value that occurs most often; of several, the first. */
function commonest(values: number[]): number {
  const count = (value: number) => values.filter((other) => other === value).length;
  return values.reduce((best, value) => count(value) > count(best) ? value : best);
}
