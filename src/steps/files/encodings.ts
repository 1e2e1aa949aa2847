/** The splitters' options for the encoding: their checks, and the advice that leads to them. */

import { requireThat } from "../../internal/options.ts";
import type { EncodingFault, Encodings } from "../../internal/text/piece_decoder.ts";

/** The standard name of an encoding, if the runtime knows it. */
function standardName(label: string | undefined): string | undefined {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    return undefined;
  }
}

export function requireEncodings(owner: string, { encoding, fallbackEncoding }: Encodings): void {
  const known = standardName(encoding);
  requireThat(known, `${owner}: encoding`, `a label such as "windows-1252"`, encoding);
  if (fallbackEncoding === undefined) return;
  const what = `${owner}: fallbackEncoding`;
  const name = standardName(fallbackEncoding);
  // The ASCII at the start is handed on before the choice, so it must be the same in both.
  const extendsAscii = name && !/^(?:utf|iso-2022)/.test(name);
  requireThat(extendsAscii, what, `a code page such as "windows-1252"`, fallbackEncoding);
  requireThat(known === "utf-8", what, `left out if "encoding" is not UTF-8`, fallbackEncoding);
}

/** What to do about text that could not be decoded. */
export function encodingFix(fault: EncodingFault, { fallbackEncoding }: Encodings): string {
  const instead = fallbackEncoding ? ` in place of "fallbackEncoding"` : "";
  switch (fault) {
    case "utf-16le":
    case "utf-16be":
      return `set "encoding" to "${fault}"${instead}`;
    case "not UTF-8":
      return `name its code page, such as "windows-1252", in "fallbackEncoding", which still ` +
        `reads UTF-8 files, or in "encoding"`;
    case "partly UTF-8":
      return `part of it is UTF-8, so mend the file, or set "encoding"${instead} if all of it ` +
        `is in one code page`;
    case "not as marked":
      return "its byte-order mark says that it is, so mend the file";
    case "not as named":
      return `name the right one in "${fallbackEncoding ? "fallbackEncoding" : "encoding"}"`;
  }
}
