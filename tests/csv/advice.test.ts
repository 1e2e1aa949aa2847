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

const NAME_ALL: Advice = [
  /if every row has 3, name them all in "columns", with "headerLine" set to (\d)/,
  (line) => ({ headerLine: +line, columns: ["a", "b", "c"] }),
];
const noHeader = (...columns: string[]): Advice => [
  /a record.* to (\d) with the names in "columns"(?: and "(.)" as "delimiter")?/,
  (line, delimiter) => ({ headerLine: +line, columns, ...delimiter && { delimiter } }),
];

const ROW_NAMES = [{ a: "visit", b: "9", c: "8" }, { a: "buy", b: "3", c: "2" }];
const DOOR = [{ a: "2024-01-01", b: "in" }];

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
  "two titles over a header alone": [
    "Statement\nMarch\nDate,Action,Amount",
    [/set "headerLine" if the header is on another line/, () => ({ headerLine: 3 })],
    [],
  ],
  "a note after the last cell of a row": [
    "a,b\n1,2\n3,4,late",
    [/set "allowRagged" if the extra cells are the last ones/, () => ({ allowRagged: true })],
    [{ a: "1", b: "2" }, { a: "3", b: "4", column3: "late" }],
  ],
  "two likely delimiters": [
    "a,b;c\n1,2;3",
    [/or by "(.)"; set "delimiter"/, (delimiter) => ({ delimiter })],
    [{ "a,b": "1,2", c: "3" }],
  ],
  "row names, as R writes them": ["mail,web\nvisit,9,8\nbuy,3,2", NAME_ALL, ROW_NAMES],
  "row names, under a title": [
    `Clicks\n\n"mail";"web"\n"visit";9;8\n"buy";3;2`,
    NAME_ALL,
    ROW_NAMES,
  ],
  "row names, and an empty last cell in the first row": [
    "mail,web\nvisit,9,\nbuy,3,2",
    NAME_ALL,
    [{ ...ROW_NAMES[0], c: "" }, ROW_NAMES[1]],
  ],
  "no header, and a gap below a number": [
    "Tea,4,red\nJam,,blue\nOil,5,red",
    noHeader("a", "b", "c"),
    [{ a: "Tea", b: "4", c: "red" }, { a: "Jam", b: "", c: "blue" }, {
      a: "Oil",
      b: "5",
      c: "red",
    }],
  ],
  "no header, and a word twice in its first row": [
    "yes,yes\nno,yes",
    noHeader("a", "b"),
    [{ a: "yes", b: "yes" }, { a: "no", b: "yes" }],
  ],
  "no header, under comments": [
    "# door log\n# north gate, week two\n2024-01-01,in",
    noHeader("a", "b"),
    DOOR,
  ],
  "no header, under comments with several commas": [
    "# door log\n# north gate, week two\n# by Al, Bo\n2024-01-01,in",
    noHeader("a", "b"),
    DOOR,
  ],
  "no header, under a title and a blank line": [
    "Door log\n\n2024-01-01;in",
    noHeader("a", "b"),
    DOOR,
  ],
  "no header, under a sep= line": ["sep=^\n2024-01-01^in", noHeader("a", "b"), DOOR],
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

Deno.test("rows that are all longer than the header are never sent to allowRagged", async () => {
  const { values, bad } = await read(csv(), "mail,web\nvisit,9,\nbuy,3,2\nask,1,\nsell,4,");
  assert.deepEqual([values, bad.length], [[], 4]);
  assert.doesNotMatch(bad.join(), /allowRagged/);
  const late = await read(csv(), "mail,web\nvisit,9,\nask,1,\nbuy,3,2");
  assert.match(late.bad.join(), /^400 line 4: .*name them all in "columns"/);
});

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
