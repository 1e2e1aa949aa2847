import assert from "node:assert/strict";
import { csv, type CsvOptions } from "@msgpipe/msgpipe/csv";
import { type File, latin1, read, sound, utf16 } from "../support/files.ts";

const RECORDS = [
  { id: "007", name: "Zoë", note: "one\ntwo" },
  { id: "1e3", name: `Bo "B", Jr; 😀`, note: "" },
  { id: "true", name: "Cy", note: "1.50" },
];
const table = (d: string) =>
  `id${d}name${d}note\n007${d}Zoë${d}"one\ntwo"\n1e3${d}"Bo ""B"", Jr; 😀"${d}\ntrue${d}Cy${d}1.50\n`;
const CLEAN = table(",");

/** Each file, and how many lines lie above its header. */
const SAVED: Record<string, [File, number?]> = {
  "no quirk": [CLEAN],
  "a byte-order mark": [`\ufeff${CLEAN}`],
  "a byte-order mark before a quoted name": [`\ufeff"id"${CLEAN.slice(2)}`],
  "UTF-16LE, tabs and CRLF": [utf16(table("\t").replaceAll("\n", "\r\n"))],
  "UTF-16BE": [utf16(CLEAN, false)],
  "CRLF": [CLEAN.replaceAll("\n", "\r\n")],
  "CR": [CLEAN.replaceAll("\n", "\r")],
  "mixed line ends": [CLEAN.replace("\n", "\r\n").replace(",\n", ",\r")],
  "no last line break": [CLEAN.trimEnd()],
  "semicolons": [table(";")],
  "tabs": [table("\t")],
  "bars": [table("|")],
  "a space after each comma": [table(", ")],
  "a space after each semicolon, under a title": [`Orders\n${table("; ")}`, 1],
  "a delimiter at the end of each row": [CLEAN.replace(/(?<!one)\n/g, ",\n")],
  "spaces around the names": [CLEAN.replace("id,name,note", " id ,name , note")],
  "a sep= line": [`sep=^\n${table("^")}`, 1],
  "a quoted sep= line after a byte-order mark": [`\ufeff"sep=;"\r\n${table(";")}`, 1],
  "empty rows around the table": [`\n,,\n  \n${CLEAN},,\n\n \n`, 3],
  "a title": [`Orders of March\n${CLEAN}`, 1],
  "a title with a comma": [`Orders, March\n${CLEAN}`, 1],
  "a padded title and an empty row": [`Orders;;\n;;\n${table(";")}`, 2],
  "notes on the export": [`Exported,2024-03-01\n\n${CLEAN}`, 2],
};

for (const [quirk, [file, above = 0]] of Object.entries(SAVED)) {
  Deno.test(`a CSV file with ${quirk} gives the clean records, however it is cut`, async () => {
    const expected = sound(RECORDS, [2, 4, 5].map((line) => line + above));
    for (const size of [Infinity, 1, 3]) {
      assert.deepEqual(await read(csv(), file, [size]), expected);
    }
  });
}

async function gives(file: File, values: Record<string, string>[], options?: CsvOptions) {
  const { lines: _, ...got } = await read(csv(options), file);
  assert.deepEqual(got, { values, bad: [], fatal: "" });
}

Deno.test("empty rows inside a table are skipped, and still count as lines", async () => {
  assert.deepEqual(
    await read(csv(), "a,b\n1,2\n\n,\n \n3,4\n"),
    sound([{ a: "1", b: "2" }, { a: "3", b: "4" }], [2, 6]),
  );
});

Deno.test("decimal commas do not pass for the delimiter", async () => {
  await gives("a;b\n1,5;2,5\n3,5;4,5\n", [{ a: "1,5", b: "2,5" }, { a: "3,5", b: "4,5" }]);
});

Deno.test("a cell keeps its spaces, unless the header shows them to be padding", async () => {
  await gives(`a,b\n1, x \n`, [{ a: "1", b: " x " }]);
  await gives(`a, b\n1,   x\n2, " y,  z"\n"3,  4",5\n`, [
    { a: "1", b: "x" },
    { a: "2", b: " y,  z" },
    { a: "3,  4", b: "5" },
  ]);
});

Deno.test("a quote in the middle of a cell is text", async () => {
  await gives(`size,part\n5" wide,pipe\n`, [{ size: `5" wide`, part: "pipe" }]);
});

Deno.test("a file of one column, of a header alone or of nothing is read as that", async () => {
  await gives("id\n007\n008\n", [{ id: "007" }, { id: "008" }]);
  await gives("id,name\n", []);
  await gives("", []);
});

Deno.test("years may name columns", async () => {
  await gives("city,2023,2024\nRome,1,2\n", [{ city: "Rome", 2023: "1", 2024: "2" }]);
});

Deno.test("a cell under no name is kept by its position", async () => {
  await gives(",a,column1\n0,x,y\n", [{ column1_: "0", a: "x", column1: "y" }]);
});

Deno.test("a column's accent is found under its usual code", async () => {
  await gives("id,cafe\u0301\n1,x\n", [{ id: "1", "caf\u00e9": "x" }]);
});

Deno.test("a column named __proto__ is a field like any other", async () => {
  const [row] = (await read(csv(), "__proto__,constructor\nx,y\n")).values;
  assert.deepEqual(Object.entries(row), [["__proto__", "x"], ["constructor", "y"]]);
  assert.equal(Object.getPrototypeOf(row), Object.prototype);
});

Deno.test("a byte-order mark outranks the encoding option", async () => {
  const options = { encoding: "windows-1252" };
  await gives(latin1("a,b\n\xe9,\x80\n"), [{ a: "é", b: "€" }], options);
  await gives("\ufeffa,b\né,€\n", [{ a: "é", b: "€" }], options);
});
