/** All that the command writes. Each line goes through `printable`, so no text can steer a terminal. */

import process from "node:process";
import { isCredential } from "../../src/internal/headers.ts";
import { printable } from "../../src/observe/printable.ts";

const { stdout, stderr } = process;
const reader = new AbortController();

/** Aborts when nobody reads the output any more, as after `| head`. */
export const outputClosed: AbortSignal = reader.signal;

let writeError: Error | undefined;
function onWriteError(error: NodeJS.ErrnoException): void {
  if (error.code !== "EPIPE" && !outputClosed.aborted) writeError = error;
  reader.abort();
}
stdout.on("error", onWriteError);
stderr.on("error", () => {});

function write(stream: NodeJS.WriteStream, text: string): Promise<void> {
  return new Promise((resolve) => stream.write(text, () => resolve()));
}

/** Writes lines of the result. It waits for a slow reader, so that they do not pile up in memory. */
export async function print(...lines: string[]): Promise<void> {
  if (outputClosed.aborted) return;
  // Deno throws some errors, such as that of a full disk, where Node emits them.
  await write(stdout, lines.map((line) => `${printable(line)}\n`).join("")).catch(onWriteError);
}

/** Writes a value as one line of JSON. The escapes of `printable` are JSON's own. */
export function printJson(value: unknown): Promise<void> {
  return print(JSON.stringify(value));
}

const PROGRESS_EVERY_MS = 100;
const CLEAR_LINE = "\r\x1b[K";
/** When the line of progress was drawn, if it is on the screen. */
let progressAt: number | undefined;

/** Shows how far the work has come, on a terminal only. The next `log` replaces it. */
export function showProgress(text: () => string): void {
  if (!stderr.isTTY || performance.now() - (progressAt ?? -Infinity) < PROGRESS_EVERY_MS) return;
  progressAt = performance.now();
  stderr.write(CLEAR_LINE + printable(text()));
}

export function clearProgress(): void {
  if (progressAt !== undefined) stderr.write(CLEAR_LINE);
  progressAt = undefined;
}

/** Writes a line that is no part of the result: a problem, or what is going on. */
export function log(line: string): void {
  clearProgress();
  stderr.write(`${printable(line)}\n`);
}

/** Waits until all is written. Returns false, and says why, if some of the result could not be. */
export async function flushOutput(): Promise<boolean> {
  if (!outputClosed.aborted) await write(stdout, "");
  if (writeError) log(`msgpipe: cannot write the output: ${writeError.message}`);
  await write(stderr, "");
  return !writeError;
}

/** The rows as lines, with their columns aligned. */
export function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths = cells[0]?.map((_, at) => Math.max(...cells.map((row) => row[at].length)));
  return cells.map((row) => row.map((cell, at) => cell.padEnd(widths[at])).join("  ").trimEnd());
}

/** What stands for a secret. */
export const HIDDEN = "(hidden)";

/** A header's value, unless its name says that it is a credential. */
export function headerValue(name: string, value: string): string {
  return isCredential(name) ? HIDDEN : value;
}

/** Such as "1 key" and "2,000 keys". */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}
