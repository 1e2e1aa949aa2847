import assert from "node:assert/strict";
import { csv, type CsvOptions } from "@msgpipe/msgpipe/csv";
import { read } from "../support/files.ts";

async function gives(file: string, values: Record<string, string>[], options?: CsvOptions) {
  for (const size of [Infinity, 1]) {
    const { lines: _, ...got } = await read(csv(options), file, [size]);
    assert.deepEqual(got, { values, bad: [], fatal: "" });
  }
}

const CELLS = {
  "an address": "Unit A, Rear\nHigh St, 4\nLeeds, UK",
  "a Markdown table": "Seen:\n| os | result |\n|---|---|\n| mac | 1 |\n| linux | 2 |",
  "CSS": "a {\n color: red; top: 0;\n left: 1; right: 2;\n width: 3; height: 4;\n}",
  "a table of 200 lines": `a,b\tc\n${"1,2\t3\n".repeat(200)}`,
};

for (const [what, text] of Object.entries(CELLS)) {
  Deno.test(`${what} in a quoted cell is not taken for the file's table`, async () => {
    for (const d of [",", ";", "\t", "|"]) {
      await gives(`id${d}text\n1${d}"${text}"`, [{ id: "1", text }]);
      await gives(`text${d}id\n"${text}"${d}1`, [{ id: "1", text }]);
      await gives(`Title\nid${d}text\n1${d}"${text}"`, [{ id: "1", text }]);
      await gives(`Title\nid${d}"${text}"\n1${d}x`, [{ id: "1", [text.trim()]: "x" }]);
    }
  });
}

Deno.test("a table in a cell that is cut short, or too long, gives no records", async () => {
  const cut = await read(csv(), `id;address\n1;"Unit A, Rear\nHigh St, 4\nLeeds, UK`);
  assert.deepEqual(cut.values, []);
  assert.match(cut.bad[0], /^400 line 2: a quote is never closed/);
  const long = await read(csv({ maxRecordLength: 99 }), `id;t\n1;"${"a,b\n".repeat(20_000)}"`);
  assert.deepEqual(long.values, []);
  assert.match(long.fatal, /^413 line 2: a quote is not closed within 99/);
});

Deno.test("a space after a delimiter inside a quoted name is no sign of padding", async () => {
  await gives(`"a, b\nc",d\n1, x\n`, [{ "a, b\nc": "1", d: " x" }]);
});

Deno.test("a quote after another delimiter is text in an unquoted cell", async () => {
  await gives(`id\ttext\n1\tso, "yes" it is\n2\tso, "no\n3\tx\n`, [
    { id: "1", text: `so, "yes" it is` },
    { id: "2", text: `so, "no` },
    { id: "3", text: "x" },
  ]);
});

/** The first column of files that have no header. */
const FIRST_COLUMNS = [
  ["2024-01-31T09:30:00Z", "2024-01-31T09:31:00Z"],
  ["1/31/2024 9:30 AM", "1/31/2024 1:00 PM"],
  ["27 Feb 2024", "1 March 2024"],
  ["27-Feb-24", "01-Mar-24"],
  ["Tue, Feb 27, 2024", "Fri, Mar 1, 2024"],
  ["9:30 am", "1:00 pm"],
  ["123e4567-e89b-12d3-a456-426614174000", "f47ac10b-58cc-4372-a567-0e02b2c3d479"],
  ["d41d8cd98f00b204e9800998ecf8427e", "900150983cd24fb0d6963f7d28e17f72"],
  ["1.5e-03", "2.0e+01"],
  ["TRUE", "FALSE"],
  ["https://example.com/a", "https://example.com/b"],
  ["ORD-17", "ORD-18"],
  ["2020", "2021"],
  ["3.50", "NA", "4.25"],
  ["4", "", "5"],
  ["4", "none", "5"],
  ["4", "", ""],
  ["¥500", "¥80"],
  ["\u22124", "\u22127"],
  ["R+27", "D+3", "R+15"],
  ["TRUE", "unknown", "FALSE"],
  ["1979", "1888", "1927", "2001"],
];

for (const column of FIRST_COLUMNS) {
  Deno.test(`a first row that begins with ${column[0]} is not lost as a header`, async () => {
    const records = column.map((key, i) => ({ key, action: ["login", "logout", "pay", "ask"][i] }));
    const file = records.map(({ key, action }) => `"${key}",${action}`).join("\n");
    const { values, fatal } = await read(csv(), file);
    assert.deepEqual(values, []);
    assert.match(fatal, /^400 line 1: this line may be the header or a record; .* 0 .*"columns"/);
    await gives(file, records, { headerLine: 0, columns: ["key", "action"] });
  });
}

Deno.test("a first row whose only number is missing is not lost as a header", async () => {
  const { fatal } = await read(csv(), "Tea,,red\nJam,4,blue\nOil,5,red");
  assert.match(fatal, /^400 line 1: this line may be the header or a record/);
});

Deno.test("a header alone under a title gives no records", async () => {
  await gives("Report for March\nid,name,qty", []);
  for (const file of ["name\nSmith, Al", "name\nAl\nSmith,Bo", "sizes\n1,2"]) {
    const { bad, fatal } = await read(csv(), file);
    assert.match(bad[0] ?? fatal, /^400 line \d: .*"headerLine"/, file);
  }
});

Deno.test("names may hold digits and dates that the cells below do not share", async () => {
  await gives("q1,Feb 2024\na1,5\n", [{ q1: "a1", "Feb 2024": "5" }]);
  await gives("city,2023\nRome,1999\n", [{ city: "Rome", 2023: "1999" }]);
});

Deno.test("a series of times, dates or ranges may name columns of numbers", async () => {
  for (
    const [a, b] of [["00:00", "00:30"], ["2024-01", "2024-02"], ["0-4", "5-9"], ["5-9", "10+"]]
  ) {
    for (const title of ["", "Meters\n"]) {
      await gives(`${title}Site,Unit,${a},${b}\nMill,kWh,84,78\n`, [
        { Site: "Mill", Unit: "kWh", [a]: "84", [b]: "78" },
      ]);
    }
  }
  const shifts = await read(csv(), "Al,09:00,17:00\nBo,10:00,18:00\n");
  assert.match(shifts.fatal, /may be the header or a record/);
});

Deno.test("a data frame of one column is read with its index", async () => {
  await gives(",name\n0,a\n1,b\n", [{ column1: "0", name: "a" }, { column1: "1", name: "b" }]);
  await gives(",count\ntea,5\n", [{ column1: "tea", count: "5" }]);
});

const TEA = { date: "2024-01-01", text: "Tea", amount: "3.50" };

Deno.test("the records alone, or the header alone, may end in delimiters", async () => {
  const row = "2024-01-01,Tea,3.50";
  for (const options of [{}, { delimiter: ",", headerLine: 1 }]) {
    await gives(`date,text,amount\n${row},`, [TEA], options);
    await gives(`date,text,amount\n${row},,\n${row},,\n${row}\n`, [TEA, TEA, TEA], options);
    await gives(`date,text,amount,\n${row}\n${row}\n`, [TEA, TEA], options);
  }
  await gives(`Statement\ndate,text,amount\n${row},`, [TEA]);
});

Deno.test("a row that is cut short is refused, whichever lines end in delimiters", async () => {
  for (const [header, record] of [["", ""], ["", ","], [",", ""], [",", ","]]) {
    const file = `date,text,amount${header}\n2024-01-01,Tea,3.50${record}\n2024-01-02,Te`;
    const { values, bad } = await read(csv(), file);
    assert.deepEqual(values, [TEA]);
    assert.match(bad.join(), /^400 line 3: 2 cells where/);
  }
  const { bad } = await read(csv(), "date,text,amount,\n2024-01-01,Tea,3.50,\n2024-01-02,Tea,3");
  assert.match(bad.join(), /^400 line 3: 3 cells where the table has 4/);
});

Deno.test("one row with an empty cell too many is refused, as its cells may have shifted", async () => {
  const [shifted, whole] = ["1,Smith, Al,", "2,Bo,"];
  for (const rows of [[shifted, whole], [whole, shifted], [`${whole},`, `${shifted},`]]) {
    const { values, bad } = await read(csv(), ["id,name,note", ...rows].join("\n"));
    assert.deepEqual(values, [{ id: "2", name: "Bo", note: "" }]);
    assert.match(bad.join(), /^400 line \d: \d cells where the table has 3/);
  }
});

Deno.test("the escape makes a quote or itself plain text, inside quotes only", async () => {
  const file = String.raw`a,b
"a 5\" disk","C:\\"
"C:\temp",x\\y
"two ""ways""","\"\","`;
  await gives(file, [
    { a: `a 5" disk`, b: "C:\\" },
    { a: "C:\\temp", b: "x\\\\y" },
    { a: `two "ways"`, b: `"",` },
  ], { escape: "\\" });
  await gives(`a,b\n"C:\\","x""y"\n`, [{ a: "C:\\", b: `x"y` }]);
});

Deno.test("an escaped quote in a line past the limit leaves the next line readable", async () => {
  const splitter = csv({ escape: "\\", maxRecordLength: 9, delimiter: ",", headerLine: 1 });
  for (const size of [Infinity, 1]) {
    const { lines, bad } = await read(splitter, `a,b\n1,"a long 5\\" disk"\n2,x\n`, [size]);
    assert.deepEqual([lines, bad.length], [[3], 1]);
  }
});

Deno.test("a refused row carries its cells in the file's own dialect", async () => {
  const rows = [[undefined, `1;"a;""b"`], ["\\", String.raw`1;"a\"\\"`]];
  for (const [escape, row] of rows) {
    const [item] = await Array.fromAsync(csv(escape ? { escape } : {}).stream(`a;b;c\n${row}\n`));
    assert.equal(item.data, row);
  }
});
