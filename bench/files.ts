/** Shows that reading a file takes flat memory, and how near it comes to the bare parser's speed. */

import { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
// @ts-ignore: the package ships no types.
import Papa from "papaparse";
import { csv } from "@msgpipe/msgpipe/csv";
import { run } from "@msgpipe/msgpipe/run";
import { ndjson, tap } from "@msgpipe/msgpipe/steps";
import { output } from "../scripts/commands.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";

type Row = Record<string, unknown>;

const RECORDS = 200_000;
const ROUNDS = 9;
const CHUNK_BYTES = 64 * 1024;
const HEADER = "id,customer,city,qty,price,day,note\n";

/** One in ten has a cell that needs quotes, so that no parser can take its path for plain text. */
const record = (i: number) => ({
  id: String(i).padStart(8, "0"),
  customer: `Customer ${i % 9973}`,
  city: ["Zürich", "Lisbon", "New York", "Malmö"][i % 4],
  qty: i % 17,
  price: i % 5000 / 4,
  day: `2024-03-${10 + i % 20}`,
  note: i % 10 ? "leave at the door" : "ring twice, then wait",
});

function csvLine(i: number): string {
  const cells = Object.values(record(i));
  return `${cells.map((cell) => `${cell}`.includes(",") ? `"${cell}"` : cell).join(",")}\n`;
}

const bytes = (text: string) => new TextEncoder().encode(text);
const repeat = (line: (i: number) => string) =>
  Array.from({ length: RECORDS }, (_, i) => line(i)).join("");

function* chunksOf(file: Uint8Array): Generator<Uint8Array> {
  for (let at = 0; at < file.length; at += CHUNK_BYTES) yield file.subarray(at, at + CHUNK_BYTES);
}

function* textOf(file: Uint8Array): Generator<string> {
  const decoder = new TextDecoder();
  for (const chunk of chunksOf(file)) yield decoder.decode(chunk, { stream: true });
}

/** Papa Parse's own streaming, with the dialect given and a callback for each chunk. */
function barePapa(file: Uint8Array, take: (row: Row) => void): Promise<unknown> {
  return new Promise((complete, error) =>
    Papa.parse(Readable.from(textOf(file)), {
      header: true,
      delimiter: ",",
      newline: "\n",
      chunk: ({ data }: { data: Row[] }) => data.forEach(take),
      complete,
      error,
    })
  );
}

function bareJson(file: Uint8Array, take: (row: Row) => void): void {
  let rest = "";
  for (const text of textOf(file)) {
    const lines = (rest + text).split("\n");
    rest = lines.pop()!;
    for (const line of lines) take(JSON.parse(line));
  }
}

/** All contenders start from the same bytes in memory, and must hand over every record. */
async function speed(
  name: string,
  splitter: ReturnType<typeof ndjson<Row>>,
  file: Uint8Array,
  bare: (file: Uint8Array, take: (row: Row) => void) => unknown,
): Promise<void> {
  let seen = 0;
  const take = (row: Row) => void (row.id && seen++);
  const timed = (work: () => unknown) => async () => {
    seen = 0;
    const cost = await nanosEach(RECORDS, work);
    if (seen !== RECORDS) throw new Error(`${name}: ${seen} records of ${RECORDS}`);
    return cost;
  };
  const costs = await race({
    "bare parser": timed(() => bare(file, take)),
    "stream()": timed(async () => {
      for await (const item of splitter.stream(chunksOf(file))) take(item.value!);
    }),
    "stream() through run": timed(() => run(splitter.stream(chunksOf(file)), tap(take)).done),
  }, ROUNDS);
  table(`${name}, for each record of ${Math.round(file.length / RECORDS)} bytes`, costs);
  for (const way of ["stream()", "stream() through run"] as const) {
    verdict(`speed of ${way}`, costs["bare parser"] / costs[way], { atLeast: 0.7 });
  }
}

/** Imports the file. Prints its rows, the peak memory, and what is still in use at row `last`. */
async function importFile(path: string, last: number): Promise<void> {
  const file = await Deno.open(path);
  let count = 0;
  let peak = 0;
  let kept = 0;
  // Sampled, because on Linux a child's `maxRSS` starts at its parent's.
  const sample = tap(() => {
    if (++count % 2000 === 0) peak = Math.max(peak, Deno.memoryUsage().rss);
    if (count !== last) return;
    (globalThis as unknown as { gc(): void }).gc();
    kept = Deno.memoryUsage().heapUsed;
  });
  await run(csv().stream(file.readable), sample).done;
  console.log(JSON.stringify({ count, peak, kept }));
}

async function memory(rows: Uint8Array): Promise<void> {
  const dir = await Deno.makeTempDir();
  const peaks: Record<string, number> = {};
  const heaps: Record<string, number> = {};
  try {
    const path = `${dir}/orders.csv`;
    await Deno.writeTextFile(path, HEADER);
    let blocks = 0;
    for (const [name, size] of [["100 MB", 1e8], ["1 GB", 1e9]] as const) {
      for (; blocks * rows.length < size; blocks++) {
        await Deno.writeFile(path, rows, { append: true });
      }
      const total = blocks * RECORDS;
      const self = fileURLToPath(import.meta.url);
      const args = ["run", "-A", "--v8-flags=--expose-gc", self, "--import", path, `${total}`];
      const { count, peak, kept } = JSON.parse(await output(Deno.execPath(), args));
      if (count !== total) throw new Error(`${count} rows of ${total}`);
      peaks[name] = peak / 1e6;
      heaps[name] = kept / 1e3;
    }
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
  table("Peak memory of a process that runs a CSV file", peaks, "MB");
  verdict("growth", peaks["1 GB"] / peaks["100 MB"], { atMost: 1.1 });
  table("Its heap at the last row, after a collection", heaps, "KB");
  verdict("growth", heaps["1 GB"] / heaps["100 MB"], { atMost: 1.1 });
}

const [mode, path, last] = Deno.args;
if (mode === "--import") await importFile(path, Number(last));
else {
  const rows = repeat(csvLine);
  await speed("csv()", csv(), bytes(HEADER + rows), barePapa);
  const jsonLines = repeat((i) => `${JSON.stringify(record(i))}\n`);
  await speed("ndjson()", ndjson(), bytes(jsonLines), bareJson);
  await memory(bytes(rows));
}
