/** Decodes one text piece by piece, and finds out where and why it stops being valid. */

import { Rejected } from "../../core/errors.ts";
import { concat } from "./bytes.ts";
import { type StrictDecoder, strictDecoder } from "./strict_decoder.ts";

/** How to read text that has no byte-order mark. With neither, it is UTF-8. */
export interface Encodings {
  encoding?: string | undefined;
  /** The code page to use if the first line that is not ASCII is not UTF-8 either. */
  fallbackEncoding?: string | undefined;
}

/** Why bytes could not be decoded. The first two say what text with no mark looks like. */
export type EncodingFault =
  | "utf-16le"
  | "utf-16be"
  | "not UTF-8"
  | "partly UTF-8"
  | "not as marked"
  | "not as named";

/** The advice that ends an error: the same for every fault, or one for each. */
export type Fix = string | ((fault: EncodingFault) => string);

export function adviceOn(fault: EncodingFault, fix: Fix): string {
  return typeof fix === "string" ? fix : fix(fault);
}

/** The most bytes of a line that are held to choose between UTF-8 and the fallback. */
const CHOICE_BYTES = 4096;

const NOT_ASCII = /[\u0080-\uffff]/;
/** What Western code pages make of UTF-8's accents, signs and quotes, such as `Ã©` for `é`. */
const GARBLED_UTF8 = /[ÂÃ][\u00a0-\u00bf]|â€/;

/** A strict decoder that hands on the text before a fault, and may fall back to a code page. */
export class PieceDecoder {
  #decoder: StrictDecoder;
  /** The code page to fall back to, until the choice is made. */
  #fallback: string | undefined;
  /** The bytes from the first that is not ASCII, while the choice waits for their line's end. */
  #held: Uint8Array = new Uint8Array();
  /** The bytes before this piece, in which a character may have begun. */
  #tail: Uint8Array = new Uint8Array();
  #bytesRead = 0;
  #charactersRead = 0;
  #allAscii = true;
  /** The last character that the fallback gave; `undefined` unless it was chosen. */
  #lastOfFallback: string | undefined;

  /** `marked` is the encoding that a byte-order mark declares. */
  constructor(readonly marked: string | undefined, given: Encodings, readonly fix: Fix) {
    this.#decoder = strictDecoder(marked ?? given.encoding);
    this.#fallback = marked ? undefined : given.fallbackEncoding;
  }

  /** The text of the next bytes. `stream` says that more may follow. */
  *decode(bytes: Uint8Array, stream: boolean): Generator<string> {
    if (this.#fallback === undefined) return yield* this.#decodeStrictly(bytes, stream);
    if (this.#held.length === 0) {
      let ascii = 0;
      while (ascii < bytes.length && bytes[ascii] < 0x80) ascii++;
      yield* this.#decodeStrictly(bytes.subarray(0, ascii), true);
      bytes = bytes.subarray(ascii);
    }
    const held = this.#held = concat([this.#held, bytes]);
    const start = held.subarray(0, CHOICE_BYTES);
    const lineEnd = start.findIndex((byte) => byte === 0x0a || byte === 0x0d);
    const cut = lineEnd < 0 && start.length === CHOICE_BYTES;
    if (lineEnd < 0 && !cut && stream) return;

    if (!isUtf8(lineEnd < 0 ? start : start.subarray(0, lineEnd), cut)) {
      this.#decoder = strictDecoder(this.#fallback);
      this.#lastOfFallback = "";
    }
    this.#fallback = undefined;
    this.#held = new Uint8Array();
    // Always as a stream first: otherwise some versions of Node read windows-1252 as Latin-1.
    yield* this.#decodeStrictly(held, true);
    if (!stream) yield* this.#decodeStrictly(this.#held, false);
  }

  *#decodeStrictly(bytes: Uint8Array, stream: boolean): Generator<string> {
    const { encoding } = this.#decoder;
    let text: string;
    try {
      text = this.#decoder.decode(bytes, { stream });
    } catch {
      const valid = encoding.startsWith("utf")
        ? validStart(encoding, this.#tail, this.#bytesRead, bytes)
        : "";
      yield valid;
      const advice = adviceOn(this.#faultAfter(valid), this.fix);
      throw new Rejected(400, `the text is not valid ${encoding.toUpperCase()}; ${advice}`);
    }
    this.#tail = concat([this.#tail, bytes.subarray(-3)]).subarray(-3);
    this.#bytesRead += bytes.length;
    this.#charactersRead += text.length;
    // Comparing the counts spares plain ASCII the search.
    this.#allAscii &&= this.#charactersRead === this.#bytesRead || !NOT_ASCII.test(text);
    if (this.#lastOfFallback === undefined) yield text;
    else yield* this.#unlessGarbled(this.#lastOfFallback, text);
  }

  /** One stray byte makes a UTF-8 file fall back, which would garble all its other accents. */
  *#unlessGarbled(before: string, text: string): Generator<string> {
    const at = (before + text).search(GARBLED_UTF8);
    yield at < 0 ? text : text.slice(0, at);
    if (at >= 0) {
      const cause = `the text mixes UTF-8 with ${this.#decoder.encoding.toUpperCase()}`;
      throw new Rejected(400, `${cause}; ${adviceOn("partly UTF-8", this.fix)}`);
    }
    this.#lastOfFallback = text.at(-1) ?? before;
  }

  #faultAfter(valid: string): EncodingFault {
    if (this.marked) return "not as marked";
    if (this.#decoder.encoding !== "utf-8") return "not as named";
    return this.#allAscii && !NOT_ASCII.test(valid) ? "not UTF-8" : "partly UTF-8";
  }
}

/** Whether the bytes are valid UTF-8. If they are `cut`, they may end inside a character. */
function isUtf8(bytes: Uint8Array, cut: boolean): boolean {
  try {
    strictDecoder().decode(bytes, { stream: cut });
    return true;
  } catch {
    return false;
  }
}

/** Where in `tail`, which ends at `offset`, to start so as to cut no character. */
function boundary(encoding: string, tail: Uint8Array, offset: number): number {
  if (encoding === "utf-8") return [...tail, 0].findIndex((byte) => byte >> 6 !== 2);
  const even = tail.length - offset % 2;
  const afterHighSurrogate = tail[even - (encoding === "utf-16le" ? 1 : 2)] >> 2 === 0x36;
  return afterHighSurrogate ? even - 2 : even;
}

/** The text of `bytes`, which begin at `offset`, up to where they stop being valid. */
function validStart(encoding: string, tail: Uint8Array, offset: number, bytes: Uint8Array): string {
  const upTo = (end: number): string | undefined => {
    try {
      const decoder = strictDecoder(encoding, offset > 0);
      decoder.decode(tail.subarray(boundary(encoding, tail, offset)), { stream: true });
      return decoder.decode(bytes.subarray(0, end), { stream: true });
    } catch {
      return undefined;
    }
  };
  let good = 0;
  for (let bad = bytes.length + 1; bad - good > 1;) {
    const middle = (good + bad) >> 1;
    if (upTo(middle) === undefined) bad = middle;
    else good = middle;
  }
  return upTo(good) ?? "";
}
