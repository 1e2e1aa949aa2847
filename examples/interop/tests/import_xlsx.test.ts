import assert from "node:assert/strict";
import { unzip, zip } from "@cj-tech-master/excelts/archive";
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

/** A workbook with these rows on its sheet `Data`, made by another library than the reader. */
async function workbook(rows: CellValue[][], dateSystem: "1900" | "1904" = "1900") {
  const sheets = [{ name: "Data", rows }, { name: "Other", rows: [["other"]] }];
  return scratchFile(await writeXlsx({ sheets, dateSystem }));
}

/** The sample, with a piece of its XML replaced. */
async function sampleWith(piece: string, replacement: string) {
  const copy = zip();
  for await (const part of unzip(Deno.readFileSync(SAMPLE)).entries()) {
    copy.add(part.path, (await part.text()).replace(piece, replacement));
  }
  return scratchFile(await copy.bytes());
}

async function setUpImport() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const TMPDIR = await Deno.makeTempDir({ prefix: "msgpipe-xlsx-" });
  stack.defer(() => Deno.remove(TMPDIR, { recursive: true }));
  // In this time zone, the sample's 02:30 on 31 March 2024 does not exist.
  const env = { NATS_URL: nats.server.url, TZ: "Europe/Berlin", TMPDIR };
  const begin = (path: string, sheet = "Data") => launch(["import_xlsx.ts", path, sheet], env);
  return Object.assign(stack.move(), {
    begin,
    leftovers: () => [...Deno.readDirSync(TMPDIR)],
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
  assert.deepEqual(t.leftovers(), []);
});

Deno.test("a workbook that counts its days from 1904 gives the same dates", async () => {
  await using t = await setUpImport();
  using file = await workbook([[], HEADER, ["1", 1, new Date("2024-02-29T12:00Z")]], "1904");
  assert.equal((await t.importSheet(file.path)).code, 0);
  assert.deepEqual(await t.stored(), [
    { id: "1", qty: 1, shipped: "2024-02-29T12:00:00.000", note: null },
  ]);
});

Deno.test("SIGTERM stops a sheet with true totals, and a rerun doubles nothing", async () => {
  await using t = await setUpImport();
  using file = await workbook(shipments(50_000));
  await using first = t.begin(file.path);
  await first.waitFor(t.count);
  assert.equal(await first.interrupt("SIGTERM"), 2);
  const stored = await t.count();
  assert.match(first.output.stderr, RegExp(`^${stored} rows: ${stored} imported.*\n.*SIGTERM\n$`));
  assert.deepEqual(t.leftovers(), []);

  using longer = await workbook(shipments(stored + 100));
  assert.deepEqual([(await t.importSheet(longer.path)).code, await t.count()], [0, stored + 100]);
});

Deno.test("a workbook that cannot be read is an error that names the cause", async () => {
  await using t = await setUpImport();
  using twice = await workbook([[...HEADER, "qty"], ["1", 1]]);
  using cut = scratchFile(Deno.readFileSync(twice.path).slice(0, 2000));
  using text = scratchFile("id,qty\n1,2\n");
  using guided = await sampleWith("<t>002</t>", '<t>京</t><rPh sb="0" eb="1"><t>キョウ</t></rPh>');
  using mixed = await sampleWith(
    '<c r="C2"><v>3</v>',
    '<c r="C2" t="inlineStr"><is><r><t>a</t></r></is>',
  );
  const causes: [string, string, RegExp][] = [
    ["shipments.xlsx", "Data", /no sheet "Data" among \["About","Shipments"\]/],
    ["shipments.xlsx", "About", /row 1 needs exactly one column named "id"/],
    [twice.path, "Data", /exactly one column named "qty"/],
    [guided.path, "Shipments", /phonetic guides/],
    [mixed.path, "Shipments", /mixed styles/],
    ["absent.xlsx", "Data", /no such file/i],
    [cut.path, "Data", /Cannot read .*central directory/i],
    [text.path, "Data", /Cannot read .*central directory/i],
  ];
  for (const [path, sheet, cause] of causes) {
    const { code, stderr } = await t.importSheet(path, sheet);
    assert.match(stderr, cause);
    assert.equal(code, 2);
  }
  assert.equal(await t.count(), 0);
});
