/** Each test does what an error says, taking the values from its text where it gives them. */

import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { csv, type CsvOptions } from "@msgpipe/msgpipe/csv";
import { tap } from "@msgpipe/msgpipe/steps";
import { testMsg } from "@msgpipe/msgpipe/testing";
import { type File, latin1, read, utf16 } from "../support/files.ts";

/** The advice as it is worded, and the options that it leads to. */
type Advice = [RegExp, (...named: string[]) => CsvOptions];

const ESCAPE: Advice = [/set "escape" to a backslash/, () => ({ escape: "\\" })];
const ENCODING: Advice = [/set "encoding" to "(.*)"/, (encoding) => ({ encoding })];

const CASES: Record<string, [File, Advice, Record<string, string>[]]> = {
  "a code page": [
    latin1("a,b\n1,\x80\n"),
    [/such as "(.*?)", in "(\w+)"/, (page, option) => ({ [option]: page })],
    [{ a: "1", b: "€" }],
  ],
  "UTF-16LE with no mark": [utf16("a,b\n1,é").subarray(2), ENCODING, [{ a: "1", b: "é" }]],
  "UTF-16BE with no mark": [utf16("a,b\n1,é", false).subarray(2), ENCODING, [{ a: "1", b: "é" }]],
  "an escaped quote": [`a,b\n1,"a 5\\" disk"`, ESCAPE, [{ a: "1", b: `a 5" disk` }]],
  "an escaped quote at a cell's end": [`a,b\n1,"5\\""`, ESCAPE, [{ a: "1", b: `5"` }]],
  "an escaped quote before a delimiter": [`a,b\n1,"5\\", x"`, ESCAPE, [{ a: "1", b: `5", x` }]],
  "an escaped quote in a cell that holds a table": [
    `a;b\n1;"\\"x\\",y\nb,c\nd,e"`,
    ESCAPE,
    [{ a: "1", b: `"x",y\nb,c\nd,e` }],
  ],
  "quotes that are text": [
    `a,b\n1,"Yes" he said`,
    [/set "quotes" to false/, () => ({ quotes: false })],
    [{ a: "1", b: `"Yes" he said` }],
  ],
  "short rows": [
    "a,b,c\n1,2,3\n4,5",
    [/set "(allowRagged)"/, (option) => ({ [option]: true })],
    [{ a: "1", b: "2", c: "3" }, { a: "4", b: "5", c: "" }],
  ],
  "commas in its one column": [
    "name\nAl\nSmith, Bo",
    [/"delimiter" to a character that no cell holds/, () => ({ delimiter: "\t" })],
    [{ name: "Al" }, { name: "Smith, Bo" }],
  ],
  "a title over a header alone": [
    "Statement\nDate,Action,Amount",
    [/set "headerLine" if the header is on another line/, () => ({ headerLine: 2 })],
    [],
  ],
  "numbers for names": [
    "Title\n\nid,1,2\nx,5,6",
    [/or line (\d) may be the header/, (line) => ({ headerLine: Number(line) })],
    [{ id: "x", 1: "5", 2: "6" }],
  ],
  "a repeated name": [
    "Title\na,a\n1,2",
    [
      /"columns", with "headerLine" set to (\d)/,
      (line) => ({ headerLine: +line, columns: ["a", "b"] }),
    ],
    [{ a: "1", b: "2" }],
  ],
  "a long cell": [
    `a,b\n1,"${"x\n".repeat(2 ** 19)}"`,
    [/raise "maxRecordLength"/, () => ({ maxRecordLength: 2 ** 21 })],
    [{ a: "1", b: "x\n".repeat(2 ** 19) }],
  ],
};

for (const [what, [file, [wording, follow], records]] of Object.entries(CASES)) {
  Deno.test(`the advice on a file with ${what} leads to its records`, async () => {
    const refused = await read(csv(), file);
    const error = refused.bad[0] ?? refused.fatal;
    assert.match(error, wording);
    const { values, bad, fatal } = await read(csv(follow(...wording.exec(error)!.slice(1))), file);
    assert.deepEqual([values, bad, fatal], [records, [], ""]);
  });
}

Deno.test("the doubt about one column with a comma in a cell names the real header", async () => {
  const file = "name\nAl\nSmith, Bo\nCy";
  assert.match((await read(csv(), file)).fatal, /^400 line 1: this line or line 4 may be/);
  const { values, bad } = await read(csv({ headerLine: 1 }), file);
  assert.deepEqual(values, [{ name: "Al" }, { name: "Cy" }]);
  assert.match(bad.join(), /^400 line 3: .*"delimiter" to a character that no cell holds/);
});

Deno.test("a pipeline file takes the options that the advice names", async () => {
  const seen: unknown[] = [];
  const pipeline = await loadPipeline(
    String.raw`steps:
      - each: { split: { csv: { escape: '\', fallbackEncoding: windows-1252 } }, steps: keep }`,
    { steps: { keep: () => tap((row) => void seen.push(row)) } },
  );
  await pipeline.transform(testMsg({ data: latin1(`a,b\n\xe9,"5\\" disk"`) }));
  assert.deepEqual(seen, [{ a: "é", b: `5" disk` }]);
});
