import assert from "node:assert/strict";
import * as fc from "fast-check";
import { csv } from "@msgpipe/msgpipe/csv";
import { lines, ndjson } from "@msgpipe/msgpipe/steps";
import { read, sound, utf16 } from "../../support/files.ts";

const RUNS = { seed: 20_240_301, numRuns: 200 };
const sizes = fc.array(fc.integer({ min: 1, max: 24 }), { minLength: 1, maxLength: 6 });
const textOf = (units: string[], maxLength: number) =>
  fc.array(fc.constantFrom(...units), { maxLength, size: "max" }).map((all) => all.join(""));
const saved = fc.record({
  eol: fc.constantFrom("\n", "\r\n", "\r"),
  encode: fc.constantFrom<(text: string) => string | Uint8Array>(
    (text) => text,
    (text) => `\ufeff${text}`,
    (text) => utf16(text),
    (text) => utf16(text, false),
  ),
});
const cell = textOf([...'a0 ,;\t"\né€😀'], 6);

Deno.test("any table comes back cell for cell, however it is saved and cut", async () => {
  const rows = fc.array(fc.tuple(cell, cell), { maxLength: 70, size: "max" });
  const delimiter = fc.constantFrom(",", ";", "\t");
  await fc.assert(
    fc.asyncProperty(rows, delimiter, saved, sizes, async (rows, mark, { eol, encode }, sizes) => {
      const quote = (text: string) =>
        text.includes(mark) || /["\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
      let text = ["id", "a", "b"].join(mark);
      const starts = rows.map((cells, id) => {
        const line = text.split("\n").length + 1;
        text += `\n${[id, ...cells.map(quote)].join(mark)}`;
        return line;
      });
      assert.deepEqual(
        await read(csv(), encode(text.replaceAll("\n", eol)), sizes),
        sound(rows.map(([a, b], id) => ({ id: `${id}`, a, b })), starts),
      );
    }),
    RUNS,
  );
});

Deno.test("any values come back from NDJSON, however it is saved and cut", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(cell), saved, sizes, async (cells, { eol, encode }, sizes) => {
      const values = cells.map((cell) => ({ cell }));
      assert.deepEqual(
        await read(ndjson(), encode(values.map((value) => JSON.stringify(value)).join(eol)), sizes),
        sound(values, values.map((_, i) => i + 1)),
      );
    }),
    RUNS,
  );
});

Deno.test("a damaged file gives the same records and errors wherever it is cut", async () => {
  const damaged = textOf([...'aaa1,,, "\n\n\ré', "\r\n"], 120);
  const limit = fc.constantFrom(8, 30, 1000);
  await fc.assert(
    fc.asyncProperty(damaged, limit, sizes, async (rest, maxRecordLength, sizes) => {
      const stated = csv({ maxRecordLength, delimiter: ",", headerLine: 1 });
      for (const file of [`x,y\n${rest}`, `x, y\n${rest}`]) {
        for (const splitter of [stated, csv({ maxRecordLength }), lines({ maxRecordLength })]) {
          const whole = await read<unknown>(splitter, file);
          assert.deepEqual(await read<unknown>(splitter, file, sizes), whole);
          assert.match(whole.fatal, /^$|^4\d\d line \d+: /);
        }
      }
    }),
    RUNS,
  );
});
