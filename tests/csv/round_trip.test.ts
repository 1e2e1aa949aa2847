/** For a long run, set CSV_RUNS to the number of tables, and CSV_SEED to try other ones. */

import assert from "node:assert/strict";
import * as fc from "fast-check";
import { csv, type CsvOptions } from "@msgpipe/msgpipe/csv";
import { read } from "../support/files.ts";
import { DELIMITERS, linesAbove, save, type Style, style, table, writeRows } from "./tables.ts";

const RUNS = {
  seed: Number(Deno.env.get("CSV_SEED") ?? 20_240_131),
  numRuns: Number(Deno.env.get("CSV_RUNS") ?? 500),
};
const sizes = fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1, maxLength: 3 });

/** Whether another delimiter makes a wider table of the same bytes, which is then the one read. */
function isAlsoWiderTable(rows: string[], { delimiter, escape }: Style): boolean {
  const quoted = escape ? /"(?:[^"\\]|\\[^])*"/g : /"[^"]*"/g;
  const bare = rows.map((row) => row.replace(quoted, "x"));
  const width = (row: string, mark: string) => row.split(mark).length;
  const filled = (mark: string) => bare[0].split(mark).filter((cell) => cell.trim()).length;
  return DELIMITERS.some((other) =>
    filled(other) > filled(delimiter) &&
    bare.every((row) => width(row, other) === width(bare[0], other))
  );
}

Deno.test("any table in any detected dialect is read back equal, or refused with advice that reads it", async () => {
  let refused = 0;
  await fc.assert(
    fc.asyncProperty(table, style, sizes, async (table, style, sizes) => {
      const rows = writeRows(table, style);
      fc.pre(!isAlsoWiderTable(rows, style));
      const above = linesAbove(table, style);
      const file = save([...above, ...rows], style);
      const truth = { delimiter: style.delimiter, headerLine: above.length + 1 };

      const options: CsvOptions = style.escape ? { escape: style.escape } : {};
      let got = await read(csv(options), file, sizes);
      if (got.fatal) refused++;
      while (got.fatal) {
        const advised = /^400 line \d+: .*; set "(delimiter|headerLine)"/.exec(got.fatal)?.[1];
        assert.ok(advised && !(advised in options), got.fatal);
        const named = advised === "delimiter"
          ? got.fatal.includes(JSON.stringify(truth.delimiter))
          : new RegExp(`line ${truth.headerLine}\\b`).test(got.fatal);
        assert.ok(named, `the right ${advised} is not named in: ${got.fatal}`);
        assert.deepEqual([got.values, got.bad], [[], []]);
        Object.assign(options, { [advised]: truth[advised as keyof typeof truth] });
        got = await read(csv(options), file, sizes);
      }
      const records = table.rows.map((cells) =>
        Object.fromEntries(cells.map((cell, i) => [table.names[i], cell]))
      );
      assert.deepEqual([got.values, got.bad], [records, []]);
    }),
    RUNS,
  );
  assert.ok(refused < RUNS.numRuns / 4, `${refused} of ${RUNS.numRuns} were refused at first`);
});
