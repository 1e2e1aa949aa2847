/** The one place where bytes become text. No byte is replaced, and no code page is guessed. */

import { Rejected } from "../../core/errors.ts";
import { iterate } from "../async/iterate.ts";
import { requireThat } from "../options.ts";
import { concat, isBytes } from "./bytes.ts";
import { adviceOn, type Encodings, type Fix, PieceDecoder } from "./piece_decoder.ts";
import { strictDecoder } from "./strict_decoder.ts";

/**
 * A file, a response's body, or any other sequence of bytes or text.
 * @internal
 */
export type Chunks =
  | ReadableStream<Uint8Array | string>
  | AsyncIterable<Uint8Array | string>
  | Iterable<Uint8Array | string>;

/** Text is handed on in pieces of this many bytes or characters, however large the chunks are. */
const PIECE_BYTES = 65_536;

const utf8 = /* @__PURE__ */ new TextDecoder();

/** The encoding that the first four bytes declare, if any. Refuses what is plainly not text. */
function declaredEncoding(head: Uint8Array, fix: Fix, given?: string): string | undefined {
  const a = head[0], b = head[1], c = head[2], d = head[3];
  if (a > 0x1f && a < 0xef && b !== 0 && c !== 3) return undefined;
  if (a === 0xef && b === 0xbb && c === 0xbf) return "utf-8";
  if ((a === 0xff && b === 0xfe && c === 0 && d === 0) || (a === 0 && b === 0 && c === 0xfe)) {
    throw new Rejected(400, "the text is UTF-32; send it as UTF-8");
  }
  if (a === 0xff && b === 0xfe) return "utf-16le";
  if (a === 0xfe && b === 0xff) return "utf-16be";
  if (a === 0x1f && b === 0x8b) throw new Rejected(400, "the bytes are gzip, not text");
  if (a === 0x50 && b === 0x4b && c === 3 && d === 4) {
    throw new Rejected(400, "the bytes are a zip file, such as .xlsx, not text");
  }
  if (!given && ((a === 0 && c === 0) || (b === 0 && d === 0))) {
    const advice = adviceOn(a === 0 ? "utf-16be" : "utf-16le", fix);
    throw new Rejected(400, `the text looks like UTF-16 with no byte-order mark; ${advice}`);
  }
}

/** A whole payload as text: UTF-8, or UTF-16 with a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  if (bytes.length === 0) throw new Rejected(400, "the payload is empty");
  const encoding = declaredEncoding(bytes, "send it as UTF-8");
  // A strict decoder is several times slower on Deno, and only text with U+FFFD in it needs one.
  const text = encoding ? undefined : utf8.decode(bytes);
  if (text !== undefined && !text.includes("\ufffd")) return text;
  try {
    return strictDecoder(encoding).decode(bytes);
  } catch {
    throw new Rejected(400, `the payload is not valid ${(encoding ?? "utf-8").toUpperCase()}`);
  }
}

/**
 * Chunks as text. A byte-order mark outranks `encoding`. At bytes that are not valid, it yields
 * the text before them and then throws, so that the caller can name the line. `fix` ends that error.
 */
export async function* decodeChunks(
  chunks: Chunks,
  fix: Fix,
  encodings: Encodings = {},
): AsyncGenerator<string> {
  let decoder: PieceDecoder | undefined;
  /** The first bytes, until there are enough to hold a byte-order mark. */
  let head: Uint8Array = new Uint8Array();
  let first = true;

  function decode(bytes: Uint8Array, stream: boolean): Generator<string> {
    decoder ??= new PieceDecoder(declaredEncoding(bytes, fix, encodings.encoding), encodings, fix);
    return decoder.decode(bytes, stream);
  }

  for await (const chunk of "getReader" in chunks ? iterate(chunks) : chunks) {
    if (typeof chunk === "string") {
      for (let at = first && chunk[0] === "\ufeff" ? 1 : 0; at < chunk.length; at += PIECE_BYTES) {
        yield chunk.slice(at, at + PIECE_BYTES);
      }
      first &&= chunk === "";
      continue;
    }
    requireThat(isBytes(chunk), "a chunk", "bytes or text", chunk);
    const bytes = decoder || head.length === 0 ? chunk : concat([head, chunk]);
    if (!decoder && bytes.length < 4) head = new Uint8Array(bytes);
    else {
      for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
        yield* decode(bytes.subarray(at, at + PIECE_BYTES), true);
      }
    }
  }
  yield* decode(decoder ? new Uint8Array() : head, false);
}
