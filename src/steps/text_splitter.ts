import { Rejected } from "../core/errors.ts";
import type { Item } from "../core/item.ts";
import { requireCount, requireThat } from "../core/options.ts";
import { type Chunks, decodeChunks } from "../core/text.ts";
import type { Splitter } from "./each.ts";

/** A splitter of text, which can also stream a file into `run`. */
export interface TextSplitter<P> extends Splitter<unknown, P> {
  /** The records of a file or a response's body, read only as fast as they are asked for. */
  stream(chunks: Chunks): AsyncIterable<Item<P>>;
}

/** Options for the splitters of text. */
export interface TextOptions {
  /** The code page of text with no byte-order mark that is not UTF-8, such as `"windows-1252"`. */
  encoding?: string;
  /**
   * The most characters in one record.
   * @default 1048576
   */
  maxRecordLength?: number;
}

/** Checks the options that all text splitters share, and makes a splitter of `records`. */
export function textSplitter<P>(
  owner: string,
  { encoding, maxRecordLength = 1024 * 1024 }: TextOptions,
  records: (text: AsyncIterable<string>, maxRecordLength: number) => AsyncIterable<Item<P>>,
): TextSplitter<P> {
  requireCount(`${owner}: maxRecordLength`, maxRecordLength);
  try {
    new TextDecoder(encoding);
  } catch {
    requireThat(false, `${owner}: encoding`, `a label such as "windows-1252"`, encoding);
  }
  const stream = (chunks: Chunks) => {
    const whole = typeof chunks === "string" || chunks instanceof Uint8Array;
    const ok = whole ||
      ["getReader", Symbol.asyncIterator, Symbol.iterator].some((key) => key in Object(chunks));
    requireThat(ok, `${owner}: what to stream`, "a stream or an iterable of bytes", chunks);
    return records(decodeChunks(whole ? [chunks] : chunks, encoding), maxRecordLength);
  };
  return { stream, split: (_, msg) => stream([msg.data]) };
}

/** The error, with the line in front. */
export function atLine(line: number, error: unknown): unknown {
  if (!(error instanceof Rejected)) return error;
  return new Rejected(error.code, `line ${line}: ${error.message}`, { cause: error });
}
