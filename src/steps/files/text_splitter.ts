import { Rejected } from "../../core/errors.ts";
import { iterate } from "../../internal/async/iterate.ts";
import { reworded } from "../../internal/error_reply.ts";
import type { Item } from "../../internal/item.ts";
import { requireCount, requireThat } from "../../internal/options.ts";
import { isPayload } from "../../internal/text/bytes.ts";
import { type Chunks, decodeChunks } from "../../internal/text/decode.ts";
import type { Splitter } from "../many_at_once/each.ts";
import { encodingFix, requireEncodings } from "./encodings.ts";

/** A splitter of text, which can also stream a file into `run`. */
export interface TextSplitter<P> extends Splitter<unknown, P> {
  /**
   * The records of a file or a response's body, read only as fast as they are asked for.
   * A `ReadableStream` is cancelled when the run stops.
   */
  stream(chunks: Chunks): AsyncIterable<Item<P>>;
}

/** Options for the splitters of text. */
export interface TextOptions {
  /** The encoding of all text that has no byte-order mark, such as `"windows-1252"`. */
  encoding?: string;
  /**
   * The code page of text that proves not to be UTF-8, such as `"windows-1252"`. The first line
   * that is not ASCII decides for the whole text.
   * At most 4,096 bytes of that line count. A text that begins as UTF-8 is refused at a later byte
   * that is not. One that falls back to a Western code page is refused where it shows garbled
   * UTF-8.
   */
  fallbackEncoding?: string;
  /**
   * The most characters in one record.
   * @default 1048576
   */
  maxRecordLength?: number;
}

/** Cuts one text into records. It is given the text piece by piece, with every line break as LF. */
export interface RecordReader {
  /** Takes the next piece. With `last`, the text is over and has ended with a line break. */
  read(piece: string, last: boolean): void;
  /** The line on which the text so far ends. */
  lastLine(): number;
}

/** The names in {@linkcode TextOptions}. */
export const TEXT_OPTIONS: readonly string[] = ["encoding", "fallbackEncoding", "maxRecordLength"];

/** Checks the options that all text splitters share. `open` makes a reader that fills `out`. */
export function textSplitter<P>(
  owner: string,
  { encoding, fallbackEncoding, maxRecordLength = 1024 * 1024 }: TextOptions,
  open: (out: Item<P>[], maxRecordLength: number) => RecordReader,
): TextSplitter<P> {
  requireCount(`${owner}: maxRecordLength`, maxRecordLength);
  const encodings = { encoding, fallbackEncoding };
  requireEncodings(owner, encodings);
  const stream = (chunks: Chunks) => {
    const whole = isPayload(chunks);
    const ok = whole ||
      ["getReader", Symbol.asyncIterator, Symbol.iterator].some((key) => key in Object(chunks));
    requireThat(ok, `${owner}: what to stream`, "a stream or an iterable of bytes", chunks);
    const out: Item<P>[] = [];
    const held = !whole && "getReader" in chunks ? iterate(chunks) : undefined;
    const text = decodeChunks(
      held ?? (whole ? [chunks] : chunks),
      (fault) => encodingFix(fault, encodings),
      encodings,
    );
    return oneByOne(batches(text, open(out, maxRecordLength), out), held?.cancel);
  };
  return { stream, split: (_, msg) => stream([msg.data]) };
}

/** The records of each piece. Those before a fault that ends the text come first. */
async function* batches<T>(
  text: AsyncIterable<string>,
  reader: RecordReader,
  out: T[],
): AsyncGenerator<T[]> {
  let afterCr = false;
  let reading = false;
  try {
    for await (let piece of text) {
      if (piece === "") continue;
      if (afterCr && piece[0] === "\n") piece = piece.slice(1);
      afterCr = piece.endsWith("\r");
      reading = true;
      reader.read(piece.includes("\r") ? piece.replace(/\r\n?/g, "\n") : piece, false);
      reading = false;
      if (out.length) yield out.splice(0);
    }
    reading = true;
    reader.read("\n", true);
  } catch (error) {
    yield out;
    throw reading ? error : atLine(reader.lastLine(), error);
  }
  yield out;
}

/** Flattens by hand: an async generator would cost three promises a record, and this costs one. */
function oneByOne<T>(
  source: AsyncGenerator<T[]>,
  cancel: (() => Promise<void>) | undefined,
): AsyncIterableIterator<T> {
  let batch: T[] = [];
  let at = 0;
  let ended = false;
  let filling: Promise<void> | undefined;
  const fill = () =>
    source.next().then((result) => {
      if (result.done || ended) ended = true;
      else [batch, at] = [result.value, 0];
    }).finally(() => filling = undefined);

  function next(): Promise<IteratorResult<T>> {
    if (at < batch.length) return Promise.resolve({ done: false, value: batch[at++] });
    if (ended) return Promise.resolve({ done: true, value: undefined });
    return (filling ??= fill()).then(next);
  }
  return {
    next,
    async return() {
      [batch, ended] = [[], true];
      await cancel?.();
      await source.return(undefined);
      return { done: true, value: undefined };
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

/** The item that stands for a record past the limit. */
export function tooLong(line: number, maxLength: number): Item<never> {
  const message = `line ${line}: longer than ${maxLength} characters; raise "maxRecordLength"`;
  return { line, error: new Rejected(413, message) };
}

/** How many line breaks the text holds. */
export function countBreaks(text: string): number {
  let count = 0;
  for (let at = -1; (at = text.indexOf("\n", at + 1)) >= 0;) count++;
  return count;
}

/** The error, with the line in front. */
export function atLine(line: number, error: unknown): unknown {
  if (!(error instanceof Rejected)) return error;
  return reworded(error, `line ${line}: ${error.message}`);
}
