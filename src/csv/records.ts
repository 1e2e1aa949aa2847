import { Rejected } from "../core/errors.ts";
import type { Item } from "../internal/item.ts";
import { show } from "../internal/text/show.ts";
import { type Dialect, isBlank, joinRow, type RowSink } from "./rows.ts";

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
  dialect: Dialect,
  { hasHeader, columns, allowRagged }: Naming,
): RowSink {
  /** Each column's name, or `""` if it has none. */
  let names: readonly string[] | undefined;
  /** Copies of it share one shape, and own even a key such as `__proto__`. */
  let blank: CsvRecord;
  function setNames(given: readonly string[]): void {
    names = given;
    blank = Object.fromEntries(given.filter(Boolean).map((name) => [name, ""]));
  }
  if (!hasHeader) setNames(columns!);

  return {
    bad(item) {
      if (!names) throw item.error;
      out.push(item);
    },
    row(cells, line) {
      if (isBlank(cells)) return;
      if (!names) return setNames(columns ?? namesOf(cells, line));
      if (cells.length !== names.length && !allowRagged) {
        const message = `line ${line}: ${cells.length} cell${cells.length > 1 ? "s" : ""} where ` +
          `the table has ${names.length}; mend the row, or set "allowRagged"`;
        out.push({ line, data: joinRow(cells, dialect), error: new Rejected(400, message) });
        return;
      }
      const value = { ...blank };
      for (let i = 0; i < cells.length; i++) {
        const name = names[i];
        if (name) value[name] = cells[i];
        else if (cells[i]) value[spareName(i, blank)] = cells[i];
      }
      out.push({ value, line });
    },
  };
}

function namesOf(cells: string[], line: number): string[] {
  const names = cells.map((cell) => cell.trim().normalize());
  const seen = new Set<string>();
  for (const name of names) {
    if (name && seen.has(name)) {
      throw new Rejected(
        400,
        `line ${line}: two columns are named ${show(name)}; ` +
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
