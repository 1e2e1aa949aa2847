// Imports a sheet of an .xlsx workbook into a stream. A bad row stops no other.

import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import process from "node:process";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, nanos } from "@nats-io/transport-node";
import { readXlsx, type Sheet } from "hucre";
import { z } from "zod";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Item, run } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";

const Shipment = z.object({
  // A strict id keeps out the rows that are no shipments, such as a row of totals.
  id: z.string().regex(/^\d+$/, "expected digits, which a row of totals does not have"),
  qty: z.number(),
  // A workbook's dates have no time zone, so the "Z" is cut off. A time of day alone is refused.
  shipped: z.date().min(new Date("1970-01-01"), "expected a date from 1970 on")
    .transform((date) => date.toISOString().slice(0, -1)).nullable(),
  note: z.string().nullable(),
});
const COLUMNS = Object.keys(Shipment.shape);

function quit(error: Error): never {
  console.error(error.message);
  process.exit(2);
}

const { NATS_URL = "nats://127.0.0.1:4222" } = process.env;
const [path, sheetName] = process.argv.slice(2);
if (!sheetName) quit(new Error("usage: import_xlsx.ts FILE SHEET > failures.ndjson"));

async function readSheet(): Promise<Sheet> {
  const names: string[] = [];
  const { sheets: [sheet] } = await readXlsx(await readFile(path), {
    sheets: ({ name }) => (names.push(name), name === sheetName),
  });
  if (!sheet) throw new Error(`there is no sheet "${sheetName}" among ${JSON.stringify(names)}`);
  return sheet;
}

/** A cell of the header, without the capitals and the spaces that people type. */
const nameOf = (cell: unknown) => `${cell}`.trim().toLowerCase();

/** The index of the first row that names every column. What stands above it is a title. */
function findHeader({ rows }: Sheet): number {
  const timesIn = (row: unknown[], name: string) =>
    row.filter((cell) => nameOf(cell) === nameOf(name)).length;
  const countIn = (row: unknown[]) => COLUMNS.filter((name) => timesIn(row, name)).length;
  const complete = rows.findIndex((row) => countIn(row) === COLUMNS.length);
  const best = complete >= 0 ? complete : rows.findIndex(countIn);
  if (best < 0) throw new Error(`no row names the columns ${COLUMNS.join(", ")}`);
  const wrong = COLUMNS.find((name) => timesIn(rows[best], name) !== 1);
  if (!wrong) return best;
  throw new Error(`row ${best + 1} needs exactly one column named "${wrong}"`);
}

/** A cell as text, a number, a boolean, a date or null, or else as `{ error }`. */
function readCell(sheet: Sheet, row: number, column: number): unknown {
  const value = sheet.rows[row][column] ?? null;
  const cell = sheet.cells?.get(`${row},${column}`);
  if (cell?.type === "error") return { error: value };
  if (cell?.formula !== undefined && value === null) {
    return { error: "a formula with no saved result; save the file in a spreadsheet program" };
  }
  return value === "" ? null : value;
}

function* rowsBelow(sheet: Sheet, header: number): Generator<Item> {
  const names = sheet.rows[header].map(nameOf);
  const columns = COLUMNS.map((name) => [name, names.indexOf(nameOf(name))] as const);
  for (let row = header + 1; row < sheet.rows.length; row++) {
    if (sheet.rows[row].every((_, column) => readCell(sheet, row, column) === null)) continue;
    const fields = columns.map(([name, column]) => [name, readCell(sheet, row, column)]);
    yield { line: row + 1, value: Object.fromEntries(fields) };
  }
}

const rows = await readSheet()
  .then((sheet) => rowsBelow(sheet, findHeader(sheet)))
  .catch(({ message }) => quit(new Error(`Cannot read ${path}: ${message}`)));

const nc = await connect({ servers: NATS_URL }).catch(quit);
const { streams } = await jetstreamManager(nc);
await streams.add({
  name: "SHIPMENTS",
  subjects: ["shipments.>"],
  duplicate_window: nanos(3_600_000),
});

const store = new Pipeline(
  // Not `json(Shipment)`, which would see the dates as text.
  map((row) => {
    const { data, error } = Shipment.safeParse(row);
    if (error) throw new Rejected(400, z.prettifyError(error));
    return data;
  }),
  persist(nc, "shipments.new", {
    // The stream drops a row that it has stored within its duplicate window, so a rerun is safe.
    id: (_, msg) => createHash("sha256").update(msg.data).digest("hex"),
  }),
);
const runner = run(rows, store, {
  concurrency: 256,
  onError(error, msg) {
    if (!msg) return;
    const { message } = error as Error;
    console.log(JSON.stringify({ row: msg.context.line, error: message, cells: msg.value }));
  },
});

let stoppedBy: Error | undefined;
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    stoppedBy = new Error(`interrupted by ${signal}`);
    runner.stop();
  });
}
await runner.done.catch((error) => stoppedBy = error);
await nc.close();

const { received, ok, failed } = runner.stats;
console.error(`${received} rows: ${ok} imported, ${failed} failed`);
if (stoppedBy) quit(new Error(`The rest of ${path} was not read: ${stoppedBy.message}`));
process.exit(failed ? 1 : 0);
