/** Finds the header among the rows that one delimiter reads. */

import { holdsNames, isIndexedColumn, isValue, namesSeries } from "./values.ts";

/** A row of the sample that is not blank. */
export interface Row {
  line: number;
  /** None if its quotes are faulty. */
  cells: string[];
  /** How many cells hold something, and the position of the last of them. */
  filled: number;
  extent: number;
  afterBlank: boolean;
  /** Whether a space follows each delimiter, as in prose and in files that are typed. */
  padded: boolean;
}

/** The rows as a table. */
export interface Table {
  header: Row;
  /** Another row that could be the header. */
  rival?: Row | undefined;
}

/** Whether the row is as wide as the header, but for empty cells at the end of either. */
export function fitsUnder(header: Row, row: Row): boolean {
  return row.cells.length >= header.extent && row.extent <= header.cells.length;
}

/** The rows after `row`. */
export function rowsBelow(row: Row, rows: Row[]): Row[] {
  return rows.slice(rows.indexOf(row) + 1);
}

function hasNoValue({ cells }: Row): boolean {
  return !cells.some(isValue);
}

/** Whether the row could head the rows below it. */
function looksLikeNames(row: Row, rows: Row[]): boolean {
  return holdsNames(row.cells, rowsBelow(row, rows).map(({ cells }) => cells));
}

/** The real header, if `rows` may begin with a title or notes that pass for a table. */
function headerUnderTitle(rows: Row[]): Row | undefined {
  const [first, second] = rows;
  if (first.padded && second && !second.padded && looksLikeNames(second, rows)) return second;
  const wider = rows.find((row, i) =>
    row.afterBlank && row.extent > first.cells.length && looksLikeNames(row, rows) &&
    rows[i + 1]?.cells.length === row.cells.length
  );
  if (wider) return wider;
  // The rows below which a column holds only values, and above which it holds none.
  const aboveValues = new Set<Row>();
  for (let column = 0; column < first.cells.length; column++) {
    const start = rows.findIndex(({ cells }) => isValue(cells[column]));
    if (start < 2 || !rows[start - 1].cells[column]) continue;
    if (rows.slice(start).every(({ cells }) => isValue(cells[column]))) {
      aboveValues.add(rows[start - 1]);
    }
  }
  return [...aboveValues].filter((row) => looksLikeNames(row, rows)).find((row) => {
    const width = row.cells.length;
    const setsWidth = width > first.cells.length && width === rowsBelow(row, rows)[0].cells.length;
    return row.afterBlank || setsWidth || !hasNoValue(first);
  });
}

/** Reads the rows as a table of two columns or more, perhaps under a title. */
export function findTable(rows: Row[]): Table | undefined {
  const wide = rows.filter(({ filled }) => filled > 1);
  if (wide.length === 0) return undefined;
  if (!rows[1]?.afterBlank && isIndexedColumn(rows.map(({ cells }) => cells))) {
    return { header: rows[0] };
  }

  const usual = commonest(wide.map(({ extent }) => extent));
  const full = wide.find(({ extent }) => extent >= usual)!;
  let header = wide[0];
  if (full !== header && hasNoValue(full)) {
    // A narrower row is above: a title with a delimiter in it, or a header that is too short.
    if (!full.afterBlank && !headsData(full, rows)) return { header, rival: full };
    header = full;
  }
  const below = rowsBelow(header, rows);
  const [second, third] = below;
  if (second?.afterBlank && !third?.afterBlank && headsData(second, rows)) {
    return { header, rival: second };
  }
  const lower = headerUnderTitle([header, ...below]);
  if (lower) return { header, rival: lower };
  return header === rows[0] ? { header } : tableUnderTitle(header, rows);
}

/** What is above `header` is a title, unless this is one column with delimiters in some cells. */
function tableUnderTitle(header: Row, rows: Row[]): Table | undefined {
  // Two columns, the first with no name, as data frames are saved with their index.
  const above = rows[rows.indexOf(header) - 1];
  if (header.cells.length === 2 && above.extent === 2 && above.filled === 1) {
    return { header, rival: above };
  }
  const broken = rows.find(({ line, cells }) => line < header.line && cells.length === 0);
  if (broken) return { header, rival: broken };

  const below = rowsBelow(header, rows);
  const fits = below.filter((row) => fitsUnder(header, row)).length;
  const tooFewFit = below.length === 0
    ? header !== rows[1] || header.padded
    : fits * 2 < below.length;
  if (!header.afterBlank && tooFewFit) {
    const ragged = headsData(header, rows) && below.every(({ filled }) => filled > 1);
    return ragged ? { header, rival: rows[0] } : undefined;
  }
  // A space after each delimiter marks a note, if the records have none.
  const plain = header.padded && below.find((row) => row.filled > 1 && !row.padded);
  if (plain && below.slice(0, below.indexOf(plain)).every(hasNoValue)) {
    return { header, rival: plain };
  }
  const prose = header.padded && (below.length === 0 || looksLikeNames(below[0], rows));
  const named = hasNoValue(header) ||
    (!header.padded && namesSeries(header.cells, below.map(({ cells }) => cells)));
  return named && !prose ? { header } : { header, rival: rows[0] };
}

/** Reads the rows as one column. */
export function findColumn(rows: Row[]): Table {
  const [header, second, third] = rows;
  const titled = second?.afterBlank && third && !third.afterBlank && looksLikeNames(second, rows);
  return { header, rival: titled ? second : undefined };
}

/** Whether the row holds names, and the next row does not. */
function headsData(row: Row, rows: Row[]): boolean {
  return hasNoValue(row) && !rowsBelow(row, rows).slice(0, 1).every(hasNoValue);
}

/** The value that occurs most often; of several, the first. */
function commonest(values: number[]): number {
  const count = (value: number) => values.filter((other) => other === value).length;
  return values.reduce((best, value) => count(value) > count(best) ? value : best);
}
