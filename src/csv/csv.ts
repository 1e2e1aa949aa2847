import { Rejected } from "../core/errors.ts";
import type { Item } from "../internal/item.ts";
import { requireCount, requireOptions, requireThat } from "../internal/options.ts";
import {
  countBreaks,
  type RecordReader,
  TEXT_OPTIONS,
  type TextOptions,
  type TextSplitter,
  textSplitter,
} from "../steps/files/text_splitter.ts";
import { DELIMITERS } from "./dialect.ts";
import { findLayout } from "./layout.ts";
import { type CsvRecord, recordSink } from "./records.ts";
import { RowReader } from "./rows.ts";
import { Sample } from "./sample.ts";

/** Options for {@linkcode csv}. */
export interface CsvOptions extends TextOptions {
  /** The character between cells. By default a `sep=` line's, or one of `,` `;` tab `|`. */
  delimiter?: string;
  /**
   * The line of the header, from 1, or 0 if there is none. By default it is looked for.
   * In that search, a year counts as a name unless most cells below it are years too.
   */
  headerLine?: number;
  /** The names of the columns, in place of the header's. It needs `headerLine`. */
  columns?: readonly string[];
  /**
   * Whether `"` encloses cells. If not, it is plain text.
   * @default true
   */
  quotes?: boolean;
  /**
   * The character that makes the next quote, or itself, plain text inside a quoted cell, such as
   * the backslash in `"a 5\" disk"`. By default only two quotes stand for one.
   * Anywhere else it is plain text, so `"C:\temp"` keeps its backslash, and two quotes still stand
   * for one.
   */
  escape?: string;
  /**
   * Takes rows of any width: missing cells are `""`, and extra ones are named as in `column4`.
   * Cells are taken by their position, so an extra or missing delimiter in the middle of a row
   * shifts the cells after it.
   * @default false
   */
  allowRagged?: boolean;
}

/** The options once they are checked. */
interface Settled {
  delimiter: string | undefined;
  headerLine: number | undefined;
  columns: readonly string[] | undefined;
  quotes: boolean;
  escape: string | undefined;
  allowRagged: boolean;
}

/** The delimiter and the header are looked for in this many rows. */
const SAMPLE_ROWS = 50;
/** The sample ends sooner if it is this many characters longer than the longest record. */
const SAMPLE_SLACK = 64 * 1024;

/**
 * A splitter: one part for each row of CSV, as an object of text by the names in the header.
 *
 * The records, or the header, may end in extra delimiters if the first records show that the file
 * is written so. One row with a delimiter more than the others is refused, since its cells may
 * have shifted.
 *
 * @example
 * ```ts
 * import { csv } from "@msgpipe/msgpipe/csv";
 * import { run } from "@msgpipe/msgpipe/run";
 * import { tap } from "@msgpipe/msgpipe/steps";
 *
 * const file = new Blob(["id;name\r\n007;Bond\r\n"]);
 * await run(csv().stream(file.stream()), tap((row) => console.log(row.id))).done; // 007
 * ```
 */
export function csv(options: CsvOptions = {}): TextSplitter<Record<string, string>> {
  requireOptions("csv", options, [
    "delimiter",
    "headerLine",
    "columns",
    "quotes",
    "escape",
    "allowRagged",
    ...TEXT_OPTIONS,
  ]);
  const { delimiter, headerLine, columns, quotes = true, allowRagged = false } = options;
  if (delimiter !== undefined) {
    const ok = typeof delimiter === "string" && /^[^"\r\n\ufeff]$/.test(delimiter);
    requireThat(ok, "csv: delimiter", "one character that is no quote or line break", delimiter);
  }
  if (columns !== undefined || headerLine === 0) {
    const ok = Array.isArray(columns) && columns.length &&
      new Set(columns).size === columns.length &&
      columns.every((name) => name && typeof name === "string");
    requireThat(ok, "csv: columns", "a list of names that all differ", columns);
    const right = `given with "columns": the line of the header to replace, or 0 for none`;
    requireThat(headerLine !== undefined, "csv: headerLine", right, headerLine);
  }
  if (headerLine !== undefined) requireCount("csv: headerLine", headerLine, 0);
  requireThat(typeof quotes === "boolean", "csv: quotes", "true or false", quotes);
  requireThat(typeof allowRagged === "boolean", "csv: allowRagged", "true or false", allowRagged);
  const escape = options.escape === '"' ? undefined : options.escape;
  if (escape !== undefined) {
    const ok = typeof escape === "string" && /^[^\s\ufeff]$/.test(escape) &&
      !(delimiter ? [delimiter] : DELIMITERS).includes(escape);
    requireThat(ok, "csv: escape", "one character that is no delimiter or space", escape);
    requireThat(quotes, "csv: escape", `left out if "quotes" is false`, escape);
  }
  const settled = { delimiter, headerLine, columns: columns?.slice(), quotes, escape, allowRagged };
  return textSplitter<CsvRecord>("csv", options, (out, limit) => csvReader(out, limit, settled));
}

/** Holds the first rows until the layout is known, and then hands all to a `RowReader`. */
function csvReader(
  out: Item<CsvRecord>[],
  maxLength: number,
  options: Settled,
): RecordReader {
  const { headerLine, columns, quotes, escape, allowRagged } = options;
  const fixed = headerLine !== undefined;
  const sampleLength = maxLength + SAMPLE_SLACK;
  let { delimiter } = options;
  let sample: Sample | undefined;
  let rows: RowReader | undefined;
  /** The text from `line` on, and how many line breaks it holds. */
  let held = "";
  let line = 1;
  let breaks = 0;

  function dropLine(): void {
    held = held.slice(held.indexOf("\n") + 1);
    line++;
    breaks--;
  }

  /** Drops what is plainly above the table. Returns whether the table's first line has come. */
  function dropPreamble(): boolean {
    for (; breaks > 0; dropLine()) {
      const text = held.slice(0, held.indexOf("\n"));
      const declared = line === 1 && /^"?sep=([^"\ufeff])"?[\s,;]*$/i.exec(text);
      if (declared) delimiter ??= declared[1];
      else if (line >= (headerLine ?? 0) && /[^\s,;]/.test(text)) return true;
    }
    return false;
  }

  /** Starts the sample, if the table's first line has come or is too long to wait for. */
  function startSample(last: boolean): Sample | undefined {
    if (!dropPreamble()) {
      if (held.length <= sampleLength) {
        if (last && headerLine! > 1) throw noHeader(headerLine!);
        return undefined;
      }
      if (line < headerLine!) return void (held = "");
    }
    const sample = new Sample({
      delimiters: delimiter ? [delimiter] : DELIMITERS,
      quotes,
      escape,
      rows: fixed && delimiter ? 1 : SAMPLE_ROWS,
      maxLength: sampleLength,
    });
    sample.add(held);
    return sample;
  }

  return {
    lastLine: () => rows?.lastLine() ?? line + breaks,
    read(piece, last) {
      if (rows) return rows.read(piece, last);
      held += piece;
      breaks += countBreaks(piece);
      if (sample) sample.add(piece);
      else sample = startSample(last);
      if (!sample || !(sample.complete || last)) return;

      const layout = findLayout(sample, { firstLine: line, fixed });
      while (line < layout.line) dropLine();
      const sink = recordSink(out, layout, { hasHeader: headerLine !== 0, columns, allowRagged });
      rows = new RowReader(layout.dialect, maxLength, sink, line);
      rows.read(held, last);
      [held, sample] = ["", undefined];
    },
  };
}

function noHeader(line: number): Rejected {
  return new Rejected(400, `line ${line}: the text has no header here or below; mend "headerLine"`);
}
