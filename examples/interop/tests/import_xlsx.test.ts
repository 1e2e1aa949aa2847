import assert from "node:assert/strict";
import { strFromU8, strToU8, unzipSync, zipSync } from "fflate";
import { type CellValue, writeXlsx } from "hucre";
import { setUp } from "../../../tests/support/nats.ts";
import { launch } from "./support/program.ts";
import { scratchFile } from "./support/scratch_file.ts";

const SAMPLE = new URL("../shipments.xlsx", import.meta.url);
const HEADER = ["id", "qty", "shipped", "note"];
const shipments = (count: number): CellValue[][] => [
  HEADER,
  ...Array.from({ length: count }, (_, n) => [`${n}`, n, null, "thé ☕"]),
];

/** A workbook with these rows on its sheet `Data`. */
async function workbook(rows: CellValue[][]) {
  return scratchFile(await writeXlsx({ sheets: [{ name: "Data", rows }] }));
}

/** The sample, with pieces of its XML replaced. */
function sampleWith(replacements: Record<string, string>) {
  const parts = unzipSync(Deno.readFileSync(SAMPLE));
  for (const [piece, replacement] of Object.entries(replacements)) {
    const path = Object.keys(parts).find((path) => strFromU8(parts[path]).includes(piece))!;
    parts[path] = strToU8(strFromU8(parts[path]).replace(piece, replacement));
  }
  return scratchFile(zipSync(parts));
}

async function setUpImport() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  // In this time zone, the sample's 02:30 on 31 March 2024 does not exist.
  const env = { NATS_URL: nats.server.url, TZ: "Europe/Berlin" };
  const begin = (path: string, sheet = "Data") => launch(["import_xlsx.ts", path, sheet], env);
  return Object.assign(stack.move(), {
    begin,
    count: () => nats.jsm.streams.info("SHIPMENTS").then(({ state }) => state.messages, () => 0),
    stored: async () => (await nats.stored("SHIPMENTS")).map((msg) => msg.json()),
    async importSheet(path: string, sheet?: string) {
      await using program = begin(path, sheet);
      return { code: await program.exitCode(), ...program.output };
    },
  });
}

Deno.test("dates, empty cells and formulas are read right, and bad rows are reported", async () => {
  await using t = await setUpImport();
  const { code, stdout, stderr } = await t.importSheet("shipments.xlsx", "Shipments");
  assert.deepEqual([code, stderr], [1, "7 rows: 5 imported, 2 failed\n"]);
  assert.deepEqual(await t.stored(), [
    { id: "001", qty: 3, shipped: "2024-02-29T00:00:00.000", note: "tea & cake ☕\nfragile" },
    { id: "002", qty: 0, shipped: null, note: null },
    { id: "003", qty: 1.5, shipped: "2024-03-31T02:30:00.000", note: null },
    { id: "004", qty: 6, shipped: "2024-03-30T00:00:00.000", note: "very urgent" },
    { id: "007", qty: 2, shipped: null, note: "001!" },
  ]);
  const report = stdout.trim().split("\n").map((line) => JSON.parse(line));
  assert.deepEqual(report.map(({ row, cells }) => [row, cells.id]), [[7, "005"], [8, "006"]]);
  assert.match(report[0].error, /expected date[^]*shipped/);
  assert.match(report[1].error, /qty/);
});

// workbooks/make.py wrote these. Each has a title, formulas and a row of totals, on a second sheet.
for (const writer of ["libreoffice", "openpyxl", "xlsxwriter"]) {
  for (const year of [1900, 1904]) {
    Deno.test(`a workbook of ${writer} that counts its days from ${year} is read right`, async () => {
      await using t = await setUpImport();
      const { code, stdout } = await t.importSheet(
        `tests/workbooks/${writer}_${year}.xlsx`,
        "Sheet1",
      );
      const hasResults = writer !== "openpyxl";
      assert.deepEqual(await t.stored(), [
        { id: "001", qty: 3, shipped: "2024-02-29T00:00:00.000", note: "tea & cake ☕\nfragile" },
        { id: "002", qty: 0, shipped: null, note: null },
        { id: "003", qty: 1.5, shipped: "2024-03-31T02:30:00.000", note: " 京都 " },
        ...hasResults
          ? [{ id: "004", qty: 6, shipped: "2024-03-30T00:00:00.000", note: "001!" }]
          : [],
      ]);
      const report = stdout.trim().split("\n").map((line) => JSON.parse(line));
      const failed = new Map(report.map((failure) => [failure.row, failure]));
      assert.deepEqual([code, ...failed.keys()], [1, ...hasResults ? [] : [8], 9, 10, 11, 12, 13]);
      assert.match(failed.get(10).cells.note.error, hasResults ? /#DIV\/0!/ : /no saved result/);
      assert.match(failed.get(12).error, /a date from 1970 on/);
      assert.match(failed.get(13).error, /a row of totals/);
    });
  }
}

Deno.test("a header may have capitals and spaces, and a title may name a column", async () => {
  await using t = await setUpImport();
  using file = await workbook([["Note", "draft"], ["ID", " Qty ", "Shipped", "note "], ["1", 2]]);
  assert.equal((await t.importSheet(file.path)).code, 0);
  assert.deepEqual(await t.stored(), [{ id: "1", qty: 2, shipped: null, note: null }]);
});

Deno.test("phonetic guides are no part of a text, and text in mixed styles is whole", async () => {
  await using t = await setUpImport();
  using file = sampleWith({
    "<t>002</t>": '<t>002</t><rPh sb="0" eb="1"><t>ゼロ</t></rPh>',
    '<c r="A2" t="s">': '<c r="A2" t="inlineStr"><is><r><t>1</t></r><r><t>2</t></r></is>',
  });
  await t.importSheet(file.path, "Shipments");
  const ids = (await t.stored()).map((row) => (row as { id: string }).id);
  assert.deepEqual(ids.slice(0, 2), ["12", "002"]);
});

Deno.test("SIGTERM stops a sheet with true totals, and a rerun doubles nothing", async () => {
  await using t = await setUpImport();
  using file = await workbook(shipments(50_000));
  await using first = t.begin(file.path);
  await first.waitFor(t.count);
  assert.equal(await first.interrupt("SIGTERM"), 2);
  const stored = await t.count();
  assert.match(first.output.stderr, RegExp(`^${stored} rows: ${stored} imported.*\n.*SIGTERM\n$`));

  using longer = await workbook(shipments(stored + 100));
  assert.deepEqual([(await t.importSheet(longer.path)).code, await t.count()], [0, stored + 100]);
});

Deno.test("a workbook that cannot be read is an error that names the cause", async () => {
  await using t = await setUpImport();
  using twice = await workbook([[...HEADER, "qty"], ["1", 1]]);
  using cut = scratchFile(Deno.readFileSync(twice.path).slice(0, 2000));
  using text = scratchFile("id,qty\n1,2\n");
  using lacking = await workbook([["Shipments"], ["id", "qty", "note"]]);
  using empty = await workbook([]);
  const causes: [string, string, RegExp][] = [
    ["shipments.xlsx", "Data", /no sheet "Data" among \["About","Shipments"\]/],
    ["shipments.xlsx", "About", /no row names the columns id, qty, shipped, note/],
    [twice.path, "Data", /exactly one column named "qty"/],
    [lacking.path, "Data", /row 2 needs exactly one column named "shipped"/],
    [empty.path, "Data", /no row names the columns/],
    ["absent.xlsx", "Data", /no such file/i],
    [cut.path, "Data", /Cannot read .*central directory/i],
    [text.path, "Data", /Cannot read .*ZIP archive/],
  ];
  for (const [path, sheet, cause] of causes) {
    const { code, stderr } = await t.importSheet(path, sheet);
    assert.match(stderr, cause);
    assert.equal(code, 2);
  }
  assert.equal(await t.count(), 0);
});
