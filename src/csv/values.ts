/** Tells the cells of a record from the names of a header, by how they look. */

const MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\\.?";
const WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?";

/** A cell of one of these kinds is no name if a cell below it is of the same kind. */
const KINDS: readonly RegExp[] = [
  // 2024-01-31T09:30:00Z, 1/31/2024 9:30 AM
  /^\[?\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:$|[T ]\d)/,
  // 27 Feb 2024, 27-Feb-24, Feb-24, Tue, Feb 27, 2024
  new RegExp(`^\\[?${WEEKDAY}(?:\\d\\d?(?:st|nd|rd|th|\\.)?[-/ ]?)?${MONTH}[-/ ,]{0,2}\\d`, "i"),
  // 9:30 pm
  /^\d\d?:\d\d(?::[\d.]+)? ?(?:[ap]m|z)?$/i,
  // A UUID or a hash
  /^\{?[\da-f]{8}(?:-?[\da-f]{4}){2}[-\da-f]*\}?$/i,
  // 1.5, -1.5e-03
  /^[-+]?\d+(?:[.,]\d+(?:e[-+]?\d+)?|e[-+]?\d+)$/i,
  // 12 kg, 1,450.00 EUR
  /^[-+]?\d[\d.,]* \p{L}{1,5}$/u,
  // USD 1,450.00, R$ 90,00
  /^(?:[A-Z]{3} |[A-Z]{1,2}\$ ?)-?\d[\d.,]*$/,
  // A MAC or IPv6 address
  /^[\da-f]{1,4}(?::[\da-f]{0,4}){3,7}$/i,
  /^(?:true|false|yes|no)$/i,
  /^https?:\/\//,
  /\w@[\w-]+\./,
];

/** Numbers with marks that a name hardly has. `(1)` and `(2024)` may well be names. */
const MARKED_NUMBERS: readonly RegExp[] = [
  // (555) 010-0000, +44 (0)20 7946 0000
  /^(?:\+?\d{1,3}[ -]?)?\(\+?\d{1,5}\)[ -]?\d[\d .-]{5,15}$/,
  // A negative amount, as accountants write it: (450.00), $ (450)
  /^(?!\((?:\d\d?|(?:19|20)\d\d)\)$)\p{Sc}? *\(\p{Sc}? ?\d[\d.,\s]*[%\p{Sc}]?\)(?: ?\p{Sc})?$/u,
  // 450.00 CR
  /^\p{Sc}?\d[\d.,]* ?[CD]R$/iu,
  // 1'450.50, and a dash for the minus sign
  /^(?:-?\d{1,3}(?:['’]\d{3})+|\u2013\d+)[\d.,]{0,20}$/,
];

const isYear = (cell: string) => /^(?:19|20)\d\d$/.test(cell);
const isNumber = (cell: string) => /^[-+]?[$€£]?[\d.,]+ ?[%€]?$/.test(cell);
const isAddress = (cell: string) => /\w@[\w-]+\./.test(cell);
const hasDigitsAndNoLetter = (cell: string) => /\d/.test(cell) && !/\p{L}/u.test(cell);
const isMissing = (cell: string) => /^(?:|-|\?|n\/?a|nan|null)$/i.test(cell);

/** Whether the cell is a number, a date, a phone number or an address, as few names are. */
export function isValue(cell = ""): boolean {
  if (!/\d/.test(cell)) return isAddress(cell);
  return /^[\s\d.,:/+%\p{Sc}\u2212-]*$/u.test(cell) || isAddress(cell) ||
    MARKED_NUMBERS.some((form) => form.test(cell.trim()));
}

/** What the rows hold in a column, without the cells that say nothing. */
function columnOf(rows: string[][], index: number): string[] {
  return rows.map((cells) => cells[index]?.trim() ?? "").filter((cell) => !isMissing(cell));
}

/** Whether the row's values are two or more times, dates or ranges that stand over numbers. */
export function namesSeries(cells: string[], below: string[][]): boolean {
  const places = [...cells.keys()].filter((i) => isValue(cells[i]));
  const columns = places.map((i) => columnOf(below, i));
  return places.length > 1 &&
    places.every((i) => /\d[-:/]\d|\d\+$|^\d\d?\.\d\d?\.\d{4}$/.test(cells[i])) &&
    columns.some((column) => column.length > 0) &&
    columns.every((column) => column.every(isNumber));
}

/**
 * Whether a cell below differs from the first in its numbers only, as `ORD-17` and `ORD-18` do.
 * A code with several numbers may also differ in its capitals, as `LS1 4AP` and `YO1 7HH` do.
 */
function isNumbered(first: string, column: string[]): boolean {
  if (!/\d/.test(first)) return false;
  const numbersOf = (cell: string) => cell.replace(/\d+(?:[.,]\d+)*/g, "0");
  const isCode = numbersOf(first).split("0").length > 2;
  const form = (cell: string) => isCode ? numbersOf(cell).replace(/[A-Z]+/g, "A") : numbersOf(cell);
  const wanted = form(first);
  return column.some((cell) => cell !== first && form(cell) === wanted);
}

/** Whether the cell is of one kind or form with a cell below it. */
function isLikeColumn(text: string, column: string[]): boolean {
  return KINDS.some((kind) => kind.test(text) && column.some((other) => kind.test(other))) ||
    ((!isValue(text) || /\p{L}/u.test(text)) && isNumbered(text, column));
}

/** Whether the row could be a header: it has no value, and no cell like those below it. */
export function holdsNames(cells: string[], below: string[][]): boolean {
  return !cells.some((cell, i) => isValue(cell) || isLikeColumn(cell.trim(), columnOf(below, i)));
}

/** Whether the row looks like one more of the rows below it, so that it may not be a header. */
export function looksLikeRecord(cells: string[], below: string[][]): boolean {
  const series = namesSeries(cells, below);
  const firstFilled = cells.findIndex((cell) => cell.trim());
  return cells.some((cell, i) => {
    const text = cell.trim();
    const column = columnOf(below, i);
    // A year may well name a column, though hardly a column of years.
    if (isYear(text)) {
      return column.length > (i === 0 ? 0 : 1) && column.filter(isYear).length * 2 > column.length;
    }
    // `(45)` is an amount, unless the columns are numbered from `(1)`.
    const isAmount = /^\(\d\d?\)$/.test(text) && !cells.some((other) => other.trim() === "(1)");
    if ((isValue(text) || isAmount) && !series) {
      const isAlike = (other: string) => isValue(other) || hasDigitsAndNoLetter(other);
      if (column.length === 0 || column.some(isAlike)) return true;
    }
    // Only an index, which comes first, is commonly left without a name.
    if (!text) return i > firstFilled && column.length > 0 && column.every(isValue);
    return isLikeColumn(text, column);
  });
}

/** Whether these are the two columns of a data frame, whose index has no name: `,name⏎0,a`. */
export function isIndexedColumn([header, ...rows]: string[][]): boolean {
  if (header.length !== 2 || header[0] !== "" || rows.length === 0) return false;
  if (rows.some((cells) => cells.length !== 2)) return false;
  const first = rows[0][0] === "1" ? 1 : 0;
  if (rows.every(([index], i) => index === `${first + i}`)) return true;
  return !isValue(header[1]) && !isYear(rows[0][1]) && rows.every(([, cell]) => isValue(cell));
}
