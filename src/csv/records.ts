import { Rejected } from "../core/errors.ts";
import type { Item } from "../internal/item.ts";
import { normalized } from "../internal/text/normalized.ts";
import { show } from "../internal/text/show.ts";
import { type Dialect, joinRow } from "./dialect.ts";
import type { Layout } from "./layout.ts";
import { ESCAPE_FIX, isBlank, type RowSink } from "./rows.ts";

/** A row, by the names of its columns. */
export type CsvRecord = Record<string, string>;

/** What to make of the rows. */
export interface Naming {
  hasHeader: boolean;
  columns: readonly string[] | undefined;
  allowRagged: boolean;
}

/** Makes records of rows. The first row that is not blank is the header, if there is one. */
export function recordSink(
  out: Item<CsvRecord>[],
  layout: Layout,
  { hasHeader, columns, allowRagged }: Naming,
): RowSink {
  const { dialect } = layout;
  /** Each column's name, or `""` if it has none. */
  let names: readonly string[] | undefined;
  /** Copies of it share one shape, and own even a key such as `__proto__`. */
  let blank: CsvRecord;
  /** The position after the last column that has a name. */
  let extent: number;
  function setNames(given: readonly string[]): void {
    names = given;
    extent = given.findLastIndex(Boolean) + 1;
    blank = Object.fromEntries(given.filter(Boolean).map((name) => [name, ""]));
  }
  if (!hasHeader) setNames(columns!);

  /**
   * The width of this file's records. It differs from the header's if only the records, or only
   * the header, end in delimiters. One such row among others is refused if it may be cut short,
   * lack a cell, or have a delimiter in one.
   */
  let width: number | undefined;
  /** The first record, while the next has yet to show whether its width is the usual one. */
  let held: { cells: string[]; line: number } | undefined;
  let anyHasFitted = false;
  /** Whether a cell has stood beyond the last name, so that the header's last delimiter is needed. */
  let anyHasRunOver = false;

  function release(next?: string[]): void {
    if (!held) return;
    const { cells, line } = held;
    held = undefined;
    // If the next row fills the extra cell, that is a column, and this row only has it empty.
    const isColumn = next?.length === cells.length && !differsByEmptyCells(next);
    width = isColumn || next?.length === names!.length ? names!.length : cells.length;
    anyHasRunOver ||= !!next?.slice(extent).some(Boolean);
    emit(cells, line, false);
  }

  /** Whether the row has a cell for each name, and nothing beyond the header. */
  function differsByEmptyCells(cells: string[]): boolean {
    // In a single column, a delimiter at the end of a cell may well be its text.
    return names!.length > 1 && cells.length >= extent &&
      cells.slice(names!.length).every((cell) => cell === "");
  }

  /** Whether the row fills the last named column, and only lacks the delimiters that follow it. */
  function lacksOnlyDelimiters(cells: string[]): boolean {
    return cells.length === extent && cells[extent - 1] !== "" && !anyHasRunOver;
  }

  /** The advice for a row of the wrong width. */
  function widthFix(cells: string[]): string {
    const isLong = cells.length > names!.length;
    // If no row has fitted, the names may be at fault: R writes none for its row names.
    const nameAll = `if every row has ${cells.length}, name them all in "columns"` +
      (columns ? "" : `, with "headerLine" set to ${layout.line}`);
    if (names!.length === 1) {
      return `set "headerLine" if the header is on another line, or "delimiter" to a character ` +
        `that no cell holds if ${show(dialect.delimiter)} is plain text` +
        (anyHasFitted ? "" : `; otherwise, ${nameAll}`);
    }
    if (isCutAtEscape(cells, dialect)) return ESCAPE_FIX;
    if (isLong && (!anyHasFitted || cells.length === width)) return `mend the row, or ${nameAll}`;
    return `mend the row, or set "allowRagged" if the ${isLong ? "extra" : "missing"} cells ` +
      "are the last ones";
  }

  function emit(cells: string[], line: number, mayBeCut: boolean): void {
    const fits = cells.length === names!.length || allowRagged ||
      (cells.length === width && differsByEmptyCells(cells)) ||
      (!mayBeCut && lacksOnlyDelimiters(cells));
    if (!fits) {
      const message = `line ${line}: ${cells.length} cell${cells.length > 1 ? "s" : ""} where ` +
        `the table has ${names!.length}; ${widthFix(cells)}`;
      out.push({ line, data: joinRow(cells, dialect), error: new Rejected(400, message) });
      return;
    }
    anyHasFitted = true;
    const value = { ...blank };
    for (let i = 0; i < cells.length; i++) {
      const name = names![i];
      if (name) value[name] = cells[i];
      else if (cells[i]) {
        value[spareName(i, blank)] = cells[i];
        anyHasRunOver ||= i >= extent;
      }
    }
    out.push({ value, line });
  }

  return {
    bad(item) {
      if (!names) throw item.error;
      release();
      out.push(item);
    },
    row(cells, line, mayBeCut) {
      if (isBlank(cells)) return;
      if (!names) return setNames(columns ?? namesOf(cells, line, layout));
      release(cells);
      if (width === undefined) {
        if (cells.length === names.length || allowRagged) width = names.length;
        else if (differsByEmptyCells(cells)) return void (held = { cells, line });
      }
      emit(cells, line, mayBeCut);
    },
    end: release,
  };
}

/** Whether the row was cut at `\"`: with no escape, "5\", wide" becomes `5\` and ` wide"`. */
function isCutAtEscape(cells: string[], { quotes, escape }: Dialect): boolean {
  const cutAt = cells.findIndex((cell) => cell.endsWith("\\"));
  return quotes && !escape && cutAt >= 0 &&
    cells.slice(cutAt + 1).some((cell) => cell.endsWith('"'));
}

function namesOf(cells: string[], line: number, { noHeaderFix }: Layout): string[] {
  const names = cells.map((cell) => normalized(cell.trim()));
  const seen = new Set<string>();
  for (const name of names) {
    if (name && seen.has(name)) {
      const ifRecord = noHeaderFix
        ? `if this line is a record, set "headerLine" ${noHeaderFix}; otherwise `
        : "";
      throw new Rejected(
        400,
        `line ${line}: two columns are named ${show(name)}; ${ifRecord}` +
          `name them all in "columns", with "headerLine" set to ${line}`,
      );
    }
    seen.add(name);
  }
  return names;
}

/** The name for a cell whose column has none. */
function spareName(index: number, taken: CsvRecord): string {
  let name = `column${index + 1}`;
  while (Object.hasOwn(taken, name)) name += "_";
  return name;
}
