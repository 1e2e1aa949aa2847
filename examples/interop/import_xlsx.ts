// Imports a sheet of an .xlsx workbook into a stream, a row at a time. A bad row stops no other.

import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import process from "node:process";
import {
  type CellValue,
  excelToDate,
  isDateDisplayFormat,
  WorkbookReader,
} from "@cj-tech-master/excelts";
import { unzip } from "@cj-tech-master/excelts/archive";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, nanos } from "@nats-io/transport-node";
import { z } from "zod";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Item, run } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";

const Shipment = z.object({
  id: z.string().min(1),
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

/** Refuses what the reader would get wrong: it hangs on a cut file, and garbles two kinds of text. */
async function checkFile(): Promise<void> {
  for await (const part of unzip(await readFile(path)).entries()) {
    if (!/^xl\/(sharedStrings|worksheets\/\w+)\.xml$/.test(part.path)) continue;
    let xml = "";
    for await (const chunk of part.stream()) {
      // A tag may begin in the chunk before.
      xml = xml.slice(-8) + Buffer.from(chunk).toString("latin1");
      if (xml.includes("<rPh ")) throw new Error("it has text with phonetic guides");
      if (xml.includes("<is><r>")) throw new Error("it has inline text in mixed styles");
    }
  }
}
await checkFile().catch(({ message }) => quit(new Error(`Cannot read ${path}: ${message}`)));

// The reader unpacks sheets into temporary files, and leaves some behind if it is stopped early.
const scratch = process.env.TMPDIR = mkdtempSync(`${tmpdir()}/import-xlsx-`);
process.on("exit", () => rmSync(scratch, { recursive: true }));
// Only its style tells a date from a number.
const workbook = new WorkbookReader(path, { styles: "cache" });

/** A cell as text, a number, a boolean, a date or null. Anything else fails the schema. */
function read({ value, numFmt }: { value: CellValue; numFmt?: unknown }): unknown {
  if (typeof value !== "object" || value === null) return value ?? null;
  if ("richText" in value) return value.richText?.map(({ text }) => text).join("");
  if (!("formula" in value)) return value;
  // The reader gives a formula's saved result, but does not make it a date.
  const { result = value } = value;
  if (typeof result === "number" && isDateDisplayFormat(`${numFmt ?? ""}`)) {
    return excelToDate(result, workbook.properties?.model?.date1904);
  }
  return result === "" ? null : result;
}

async function* rows(): AsyncGenerator<Item> {
  const seen: string[] = [];
  for await (const sheet of workbook) {
    seen.push(sheet.name);
    let header: unknown[] | undefined;
    for await (const row of sheet) {
      // The reader can fail if a sheet is passed over unread.
      if (sheet.name !== sheetName) continue;
      const cells = Array.from({ length: row.cellCount }, (_, n) => read(row.getCell(n + 1)));
      if (cells.every((cell) => cell === null)) continue;
      if (header) {
        const fields = COLUMNS.map((name) => [name, cells[header!.indexOf(name)] ?? null]);
        yield { line: row.number, value: Object.fromEntries(fields) };
        continue;
      }
      const wrong = COLUMNS.find((name) => cells.filter((cell) => cell === name).length !== 1);
      if (wrong) throw new Error(`row ${row.number} needs exactly one column named "${wrong}"`);
      header = cells;
    }
    if (sheet.name === sheetName) return;
  }
  throw new Error(`there is no sheet "${sheetName}" among ${JSON.stringify(seen)}`);
}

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
const runner = run(rows(), store, {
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
