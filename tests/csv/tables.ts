/** Generates tables, and writes them in each dialect that `csv()` detects. */

import * as fc from "fast-check";
import { type File, utf16 } from "../support/files.ts";

export const DELIMITERS = [",", ";", "\t", "|"];
const TITLE = "Orders of March";

export interface Table {
  names: string[];
  rows: string[][];
}

export interface Style {
  delimiter: string;
  /** Which cells get quotes: those that must, those with any delimiter, or all. */
  quoting: "needed" | "cautious" | "all";
  escape: string | undefined;
  padded: boolean;
  /** Which lines end with a delimiter. */
  trailing: "none" | "header" | "records" | "all";
  above: "nothing" | "sep" | "title" | "title and gap";
  lineEnd: string;
  lastLineEnd: boolean;
  encoding: "utf-8" | "utf-8 with mark" | "utf-16le" | "utf-16be";
}

const often = <T>(usual: T, ...others: T[]) => fc.constantFrom(usual, usual, usual, ...others);

export const style: fc.Arbitrary<Style> = fc.record({
  delimiter: fc.constantFrom(...DELIMITERS),
  quoting: often<Style["quoting"]>("needed", "cautious", "all"),
  escape: often<string | undefined>(undefined, "\\"),
  padded: often(false, true),
  trailing: often<Style["trailing"]>("none", "header", "records", "all"),
  above: often<Style["above"]>("nothing", "sep", "title", "title and gap"),
  lineEnd: fc.constantFrom("\n", "\r\n", "\r"),
  lastLineEnd: fc.boolean(),
  encoding: often<Style["encoding"]>("utf-8", "utf-8 with mark", "utf-16le", "utf-16be"),
});

const word = fc.constantFrom(..."id name city note Total Zoë tea x 😀".split(" "));
const value = fc.constantFrom(
  ...["", "0", "1", "007", "1,5", "2.50", "2024", "2024-01-31", "09:30", "al@example.com"],
);
const noise = fc.array(fc.oneof(word, value, fc.constantFrom(...DELIMITERS, ...'"\n \\', ", ")), {
  maxLength: 7,
}).map((parts) => parts.join(""));

/** A whole table as the text of one cell; some are longer than the lines that are sampled. */
const innerTable = fc.tuple(
  fc.array(fc.array(fc.oneof(word, value), { minLength: 4, maxLength: 4 }), {
    minLength: 1,
    maxLength: 5,
  }),
  fc.integer({ min: 2, max: 4 }),
  fc.constantFrom(...DELIMITERS, ", ", " | ", '","', '";"'),
  often(1, 20, 60),
).map(([rows, width, mark, times]) => {
  const edge = mark[0] === '"' ? '"' : "";
  const lines = rows.map((cells) => edge + cells.slice(0, width).join(mark) + edge);
  return Array(times).fill(lines.join("\n")).join("\n");
});

const cell = fc.oneof(word, value, noise, innerTable);
const name = fc.oneof({ arbitrary: word, weight: 4 }, { arbitrary: cell, weight: 1 })
  .map((text) => text.trim()).filter(Boolean);

export const table: fc.Arbitrary<Table> = fc.uniqueArray(name, { minLength: 1, maxLength: 4 })
  .chain((names) => {
    const row = fc.array(cell, { minLength: names.length, maxLength: names.length })
      .filter((cells) => cells.some((text) => text.trim()));
    const rows = fc.oneof(
      { arbitrary: fc.array(row, { minLength: 1, maxLength: 4 }), weight: 9 },
      { arbitrary: fc.array(row, { minLength: 1, maxLength: 60, size: "max" }), weight: 1 },
    );
    return fc.record({ names: fc.constant(names), rows });
  });

/** The header and the records, each as it is written. */
export function writeRows({ names, rows }: Table, style: Style): string[] {
  const { delimiter, quoting, escape, padded, trailing } = style;
  // One column with a bare delimiter in its cells is, byte for byte, a title over a wider table.
  const marks = quoting === "cautious" || names.length === 1 ? DELIMITERS : [delimiter];
  function write(text: string): string {
    const bare = quoting !== "all" && !/["\n]/.test(text) && !(padded && text[0] === " ") &&
      !marks.some((mark) => text.includes(mark));
    if (bare) return text;
    return `"${escape ? text.replace(/["\\]/g, "\\$&") : text.replaceAll('"', '""')}"`;
  }
  return [names, ...rows].map((cells, i) => {
    const ends = names.length > 1 && ["all", i === 0 ? "header" : "records"].includes(trailing);
    return cells.map(write).join(padded ? `${delimiter} ` : delimiter) + (ends ? delimiter : "");
  });
}

/** The lines above the header. */
export function linesAbove({ names }: Table, { above, delimiter }: Style): string[] {
  if (above === "sep") return [`sep=${delimiter}`];
  // Over one column, only a gap and a name that is no value show that the first line is a title.
  const single = names.length === 1;
  if (above === "title and gap" && !(single && /[\d@]/.test(names[0]))) return [TITLE, ""];
  return above === "title" && !single ? [TITLE] : [];
}

/** The lines as the bytes of a file. */
export function save(lines: string[], { lineEnd, lastLineEnd, encoding }: Style): File {
  const text = (lines.join("\n") + (lastLineEnd ? "\n" : "")).replaceAll("\n", lineEnd);
  if (encoding.startsWith("utf-16")) return utf16(text, encoding === "utf-16le");
  return encoding === "utf-8" ? text : `\ufeff${text}`;
}
