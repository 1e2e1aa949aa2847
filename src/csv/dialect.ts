/** How cells are written, and the rewriting of what Papa Parse cannot read into what it can. */

/** The delimiters that are detected. */
export const DELIMITERS: readonly string[] = [",", ";", "\t", "|"];

/** How the cells are written. */
export interface Dialect {
  delimiter: string;
  quotes: boolean;
  /** What stands before a quote inside a quoted cell, if that is not a second quote. */
  escape: string | undefined;
  /** Whether spaces after a delimiter are padding, as in `id, name`. */
  padded: boolean;
}

/** The character as a regular expression that matches only it. */
function pattern(char: string): string {
  return `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

/**
 * The text with each escaped quote written as two quotes. Papa Parse has an option for the escape,
 * but with it takes the closing quote of `"C:\\"` for text.
 */
export function withDoubledQuotes(text: string, { delimiter, escape, padded }: Dialect): string {
  if (!escape || !text.includes(escape)) return text;
  const mark = pattern(escape);
  const opening = `"(?<=(?:^|\\n|${pattern(delimiter)}${padded ? " *" : ""})")`;
  const plain = `[^"${mark}]*`;
  const quotedCell = new RegExp(`${opening}${plain}(?:(?:${mark}[^]|"")${plain})*"?`, "g");
  const escaped = new RegExp(`${mark}(["${mark}])`, "g");
  return text.replace(
    quotedCell,
    (cell) => cell.replace(escaped, (_, char) => char === '"' ? '""' : char),
  );
}

/** The text without the spaces that pad its delimiters. Those inside quotes stay. */
export function withoutPadding(text: string, { delimiter, quotes, padded }: Dialect): string {
  if (!padded) return text;
  const cell = quotes ? `("[^"]*(?:""[^"]*)*"?)?` : "()";
  const start = `(?:(${pattern(delimiter)}) *|(?<![^\\n])(?="))`;
  return text.replace(new RegExp(start + cell, "g"), "$1$2");
}

/** The cells as a row of CSV again. */
export function joinRow(cells: string[], { delimiter, quotes, escape = '"' }: Dialect): string {
  if (!quotes) return cells.join(delimiter);
  const special = new RegExp(`["${pattern(escape)}]`, "g");
  return cells.map((cell) =>
    cell.includes(delimiter) || /["\n\ufeff]|^ | $/.test(cell)
      ? `"${cell.replace(special, (char) => escape + char)}"`
      : cell
  ).join(delimiter);
}
