// Imports a CSV file into a stream, each row on the subject of its kind. A bad row stops no other.

import { createHash } from "node:crypto";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, nanos } from "@nats-io/transport-node";
import { z } from "zod";
import { Pipeline } from "@msgpipe/msgpipe";
import { csv } from "@msgpipe/msgpipe/csv";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { run } from "@msgpipe/msgpipe/run";
import { json } from "@msgpipe/msgpipe/steps";

const Row = z.object({
  id: z.string().min(1),
  // Only these words reach the subject.
  kind: z.enum(["sale", "refund"]),
  cents: z.string().regex(/^\d{1,15}$/, "expected a whole number").transform(Number),
  note: z.string(),
});

function quit(error: Error): never {
  console.error(error.message);
  Deno.exit(2);
}

if (Deno.args.length !== 1) quit(new Error("usage: import_csv.ts FILE > failures.ndjson"));
const file = await Deno.open(Deno.args[0]).catch(quit);
const { size } = await file.stat();
let bytesRead = 0;
const bytes = file.readable.pipeThrough(
  new TransformStream({
    transform(chunk, next) {
      bytesRead += chunk.length;
      next.enqueue(chunk);
    },
  }),
);

const servers = Deno.env.get("NATS_URL") ?? "nats://127.0.0.1:4222";
const nc = await connect({ servers }).catch(quit);
const { streams } = await jetstreamManager(nc);
await streams.add({ name: "LEDGER", subjects: ["ledger.>"], duplicate_window: nanos(3_600_000) });

const store = new Pipeline(
  json(Row),
  persist(nc, (row) => `ledger.${row.kind}`, {
    // The stream drops a row that it has stored within its duplicate window, so a rerun is safe.
    id: (_, msg) => createHash("sha256").update(msg.data).digest("hex"),
  }),
);
const runner = run(csv().stream(bytes), store, {
  concurrency: 256,
  // The report goes out a line at a time, so it takes no memory however long it is.
  onError(error, msg) {
    if (!msg) return;
    if (Deno.stdout.isTerminal()) show("");
    const [line, row] = [msg.context.line, msg.value ?? msg.string()];
    console.log(JSON.stringify({ line, error: (error as Error).message, row }));
  },
});

/** Replaces the terminal's last line. */
function show(text: string): void {
  if (Deno.stderr.isTerminal()) Deno.stderr.writeSync(new TextEncoder().encode(`\r\x1b[K${text}`));
}

function bar(): string {
  const percent = Math.floor(100 * Math.min(1, bytesRead / (size || 1)));
  return `[${"#".repeat(percent / 4).padEnd(25)}] ${percent}% ${runner.stats.received} rows`;
}

let stoppedBy: Error | undefined;
for (const signal of ["SIGINT", "SIGTERM"] as const) {
  Deno.addSignalListener(signal, () => {
    stoppedBy = new Error(`interrupted by ${signal}`);
    runner.stop();
  });
}

const drawing = setInterval(() => show(bar()), 100);
await runner.done.catch((error) => stoppedBy = error);
clearInterval(drawing);
show(`${bar()}\n`);
await nc.close();

const { received, ok, failed } = runner.stats;
console.error(`${received} rows: ${ok} imported, ${failed} failed`);
if (stoppedBy) quit(new Error(`The rest of the file was not read: ${stoppedBy.message}`));
Deno.exit(failed ? 1 : 0);
