/** A `TextDecoder` that throws at bytes that are not valid, also where `fatal` is missing. */

import { concat } from "./bytes.ts";

/** The part of a `TextDecoder` that is used here. */
export interface StrictDecoder {
  readonly encoding: string;
  decode(bytes: Uint8Array, options?: { stream: boolean }): string;
}

/** The standard decoder with `fatal`, or one with the same results on runtimes such as React Native. */
export function strictDecoder(encoding?: string, ignoreBOM = false): StrictDecoder {
  const options = ignoreBOM ? { ignoreBOM } : {};
  try {
    const decoder = new TextDecoder(encoding, { ...options, fatal: true });
    if (decoder.fatal) return decoder;
  } catch { /* Either it refuses `fatal`, or the next line throws for the encoding too. */ }
  return new CountingDecoder(new TextDecoder(encoding, options));
}

/** How U+FFFD, the replacement character, is written in the encodings that have it. */
const REPLACEMENT_BYTES: Record<string, number[] | undefined> = {
  "utf-8": [0xef, 0xbf, 0xbd],
  "utf-16le": [0xfd, 0xff],
  "utf-16be": [0xff, 0xfd],
};

/**
 * A lenient decoder writes U+FFFD for bytes that are not valid. So the bytes are valid as long as
 * the text has no more of that character than the bytes themselves hold.
 */
class CountingDecoder implements StrictDecoder {
  readonly encoding: string;
  readonly #lenient: TextDecoder;
  /** The last bytes of the piece before, in which a character may have begun. */
  #tail: Uint8Array = new Uint8Array();

  constructor(lenient: TextDecoder) {
    this.#lenient = lenient;
    this.encoding = lenient.encoding;
  }

  decode(bytes: Uint8Array, options?: { stream: boolean }): string {
    const text = this.#lenient.decode(bytes, options);
    const held = this.#countReplacements(bytes);
    if (text.split("\ufffd").length - 1 <= held) return text;
    throw new TypeError(`the bytes are not valid ${this.encoding}`);
  }

  #countReplacements(piece: Uint8Array): number {
    const sought = REPLACEMENT_BYTES[this.encoding];
    if (!sought) return 0;
    const bytes = concat([this.#tail, piece]);
    // In UTF-16, a character starts only at an even offset.
    const stride = this.encoding === "utf-8" ? 1 : 2;
    let [count, at] = [0, 0];
    for (; at + sought.length <= bytes.length; at += stride) {
      if (bytes[at] === sought[0] && sought.every((byte, i) => bytes[at + i] === byte)) count++;
    }
    this.#tail = bytes.slice(at);
    return count;
  }
}
