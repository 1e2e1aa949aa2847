import assert from "node:assert/strict";
import { csv, type CsvOptions } from "@msgpipe/msgpipe/csv";
import { type File, latin1, read, utf16 } from "../support/files.ts";

/** Each file, its error, the options that the error leads to, and the first record with them. */
const IN_DOUBT: Record<string, [File, RegExp, CsvOptions, Record<string, string>]> = {
  "a legacy code page": [
    latin1("id,name\r\n\r\n1,Zo\xeb\r\n"),
    /^400 line 3: the text is not valid UTF-8; .*"encoding"/,
    { encoding: "windows-1252" },
    { id: "1", name: "Zoë" },
  ],
  "UTF-16 with no byte-order mark": [
    utf16("a,b\n1,2\n").subarray(2),
    /^400 line 1: .*UTF-16 with no byte-order mark/,
    { encoding: "utf-16le" },
    { a: "1", b: "2" },
  ],
  "a repeated column name": [
    "Title\nid,name,name\n1,a,b\n",
    /^400 line 2: two columns are named "name"; .*"columns", with "headerLine" set to 2$/,
    { headerLine: 2, columns: ["id", "first", "last"] },
    { id: "1", first: "a", last: "b" },
  ],
  "two likely delimiters": [
    "a,b;c\n1,2;3\n",
    /^400 line 1: the cells may be separated by "," or by ";"; set "delimiter"$/,
    { delimiter: ";" },
    { "a,b": "1,2", c: "3" },
  ],
  "three likely delimiters": [
    "a;b,c|d\n;|1,5\n",
    /^400 line 1: the cells may be separated by "," or by ";" or by "\|"; set "delimiter"$/,
    { delimiter: "|" },
    { "a;b,c": ";", d: "1,5" },
  ],
  "no header": [
    "007,Al\n008,Bo\n",
    /^400 line 1: this line may be the header or a record; set "headerLine" to 1, or to 0 .*"columns"/,
    { headerLine: 0, columns: ["id", "name"] },
    { id: "007", name: "Al" },
  ],
  "dates for names": [
    "city,2024-01\nRome,5\n",
    /^400 line 1: this line may be the header or a record/,
    { headerLine: 1 },
    { city: "Rome", "2024-01": "5" },
  ],
  "a title as wide as the table": [
    "Orders, March\nname,city\nAl,Rome\n",
    /^400 line 1: this line or line 2 may be the header; set "headerLine"$/,
    { headerLine: 2 },
    { name: "Al", city: "Rome" },
  ],
  "a note as wide as the table": [
    "Exported,2024-01-01\nid,name\n1,Al\n",
    /^400 line 1: this line or line 2 may be the header/,
    { headerLine: 2 },
    { id: "1", name: "Al" },
  ],
  "a block of notes as wide as the table": [
    "Shop,North\nBy,Al\n\nid,name\n1,Bo\n",
    /^400 line 1: this line or line 4 may be the header/,
    { headerLine: 4 },
    { id: "1", name: "Bo" },
  ],
  "more rows of notes than of records": [
    "Shop,North\nBy,Al\nFor,Bo\n\nname,city,land\nCy,Rome,Italy\n",
    /^400 line 1: this line or line 5 may be the header/,
    { headerLine: 5 },
    { name: "Cy", city: "Rome", land: "Italy" },
  ],
  "two columns, the first with no name": [
    ",name\nx,Al\ny,Bo\n",
    /^400 line 1: this line or line 2 may be the header/,
    { headerLine: 1 },
    { column1: "x", name: "Al" },
  ],
  "a title over one column": [
    "Title\n\nid\n1\n2\n",
    /^400 line 1: this line or line 3 may be the header/,
    { headerLine: 3 },
    { id: "1" },
  ],
  "commas in every name and number": [
    "Width, cm;Height, cm\n1,5;2,5\n",
    /^400 line 1: the cells may be separated by "," or by ";"; set "delimiter"$/,
    { delimiter: ";" },
    { "Width, cm": "1,5", "Height, cm": "2,5" },
  ],
  "rows that end in one of two likely delimiters": [
    "a,b|c\n1,5|tea|\n",
    /^400 line 1: the cells may be separated by "," or by "\|"; set "delimiter"$/,
    { delimiter: "|" },
    { "a,b": "1,5", c: "tea" },
  ],
  "a title, and a decimal comma in a name": [
    "Prices\n\nname;1,5;note\nBo;2,5;y\n",
    /^400 line 3: the cells may be separated by "," or by ";"; set "delimiter"$/,
    { delimiter: ";", headerLine: 3 },
    { name: "Bo", "1,5": "2,5", note: "y" },
  ],
  "a title, and two delimiters that give as many columns": [
    "Prices\n\ncity|1,5\nRome,x|7\n",
    /^400 line 3: the cells may be separated by "," or by "\|"; set "delimiter"$/,
    { delimiter: "|", headerLine: 3 },
    { city: "Rome,x", "1,5": "7" },
  ],
  "a title over short rows": [
    "Statement\nDate;Action;Amount\n2024-01-01;Buy\n",
    /^400 line 1: this line or line 2 may be the header; set "headerLine"$/,
    { headerLine: 2, allowRagged: true },
    { Date: "2024-01-01", Action: "Buy", Amount: "" },
  ],
  "a note over lines that end in a delimiter": [
    "Account,Main\nDate,Amount,\n2024-01-01,3,\n",
    /^400 line 1: this line or line 2 may be the header; set "headerLine"$/,
    { headerLine: 2 },
    { Date: "2024-01-01", Amount: "3" },
  ],
  "an open quote in the header": [
    `id,"name\n1,a\n`,
    /^400 line 1: a quote is never closed; .*"quotes"/,
    { quotes: false },
    { id: "1", '"name': "a" },
  ],
};

for (const [doubt, [file, error, options, first]] of Object.entries(IN_DOUBT)) {
  Deno.test(`a CSV file with ${doubt} is refused, and an option settles it`, async () => {
    for (const size of [Infinity, 1]) {
      const refused = await read(csv(), file, [size]);
      assert.match(refused.fatal, error);
      assert.deepEqual(refused.values, []);
      const { values, bad, fatal } = await read(csv(options), file, [size]);
      assert.deepEqual([values[0], bad, fatal], [first, [], ""]);
    }
  });
}

Deno.test("a bad value in the first row does not put the header in doubt", async () => {
  const { lines, fatal } = await read(csv(), "name,qty\nAl,none\nBo,2\nCy,3\n");
  assert.deepEqual([lines, fatal], [[2, 3, 4], ""]);
});

Deno.test("a ragged row fails alone, unless allowRagged takes it", async () => {
  const file = "a,b\n1,2\n3\n4,5,6\n7,8\n";
  const { lines, bad } = await read(csv(), file);
  assert.deepEqual(lines, [2, 5]);
  assert.deepEqual(bad, [
    `400 line 3: 1 cell where the table has 2; mend the row, or set "allowRagged" if the missing cells are the last ones`,
    `400 line 4: 3 cells where the table has 2; mend the row, or set "allowRagged" if the extra cells are the last ones`,
  ]);
  const { values } = await read(csv({ allowRagged: true }), file);
  assert.deepEqual(values.slice(1, 3), [{ a: "3", b: "" }, { a: "4", b: "5", column3: "6" }]);
});

Deno.test("a faulty quote costs its own line and no other", async () => {
  for (const size of [Infinity, 1]) {
    const file = `a,b\n1,"open\n2,x\n3,"y"\n4,"z"z\n5,"p\nq"\n6,"last\n7,x\n`;
    const { values, lines, bad, fatal } = await read(csv(), file, [size]);
    assert.deepEqual(values.map(({ b }) => b), ["x", "y", "p\nq", "x"]);
    assert.deepEqual([lines, fatal], [[3, 4, 6, 9], ""]);
    assert.deepEqual(bad.map((text) => /^400 line (\d): .*"quotes"/.exec(text)?.[1]), [
      "2",
      "5",
      "8",
    ]);
  }
});

Deno.test("a row may be 1,048,576 characters long, and a longer one fails alone", async () => {
  const row = (length: number) => `1,${"x".repeat(length - 2)}\n`;
  const { lines, bad } = await read(csv(), `a,b\n${row(2 ** 20)}${row(2 ** 20 + 1)}2,y\n`);
  assert.deepEqual(lines, [2, 4]);
  assert.deepEqual(bad, [`413 line 3: longer than 1048576 characters; raise "maxRecordLength"`]);
});

Deno.test("a quote that is still open at the limit ends the file there", async () => {
  const file = `a,b\n1,2\n3,"open\n${"4,5\n".repeat(100)}`;
  const { lines, fatal } = await read(csv({ maxRecordLength: 50 }), file, [16]);
  assert.deepEqual(lines, [2]);
  assert.match(fatal, /^413 line 3: a quote is not closed within 50 .*"maxRecordLength".*"quotes"/);
});

Deno.test("a bad byte far into a file names its line, after the records above it", async () => {
  const file = latin1(`a,b\n${"1,2\n".repeat(30_000)}3,\xe9\n4,5\n`);
  const { values, fatal } = await read(csv(), file, [1000]);
  assert.equal(values.length, 30_000);
  assert.match(fatal, /^400 line 30002: the text is not valid UTF-8/);
});

Deno.test("a workbook, an archive and UTF-32 are named for what they are", async () => {
  const fatal = async (head: string) => (await read(csv(), latin1(head), [1])).fatal;
  assert.match(await fatal("PK\x03\x04\x14\0"), /zip file, such as \.xlsx/);
  assert.match(await fatal("\x1f\x8b\x08\0\0"), /gzip/);
  assert.match(await fatal("\xff\xfe\0\0a\0\0\0"), /UTF-32/);
});

Deno.test("a headerLine below the end of the file is refused", async () => {
  assert.match(
    (await read(csv({ headerLine: 9 }), "a,b\n1,2\n")).fatal,
    /^400 line 9: .*"headerLine"/,
  );
});

Deno.test("wrong options are refused when the splitter is made", () => {
  const wrong: [object, RegExp][] = [
    [{ delimiter: ";;" }, /delimiter must be one character/],
    [{ delimiter: '"' }, /delimiter must be one character/],
    [{ headerLine: 0 }, /columns must be a list/],
    [{ headerLine: -1 }, /headerLine must be a whole number/],
    [{ columns: ["a"] }, /headerLine must be given with "columns"/],
    [{ headerLine: 1, columns: ["a", "a"] }, /names that all differ/],
    [{ quotes: "no" }, /quotes must be true or false/],
    [{ encoding: "klingon" }, /encoding must be a label .* not "klingon"/],
    [{ escape: "\\\\" }, /escape must be one character/],
    [{ escape: ";" }, /escape must be one character that is no delimiter/],
    [{ escape: "\\", quotes: false }, /escape must be left out if "quotes" is false/],
    [{ maxRecordLength: 0 }, /maxRecordLength must be a whole number/],
    [{ separator: ";" }, /one of delimiter.* not "separator"/],
  ];
  for (const [options, message] of wrong) {
    assert.throws(() => csv(options), { name: "TypeError", message });
  }
});
