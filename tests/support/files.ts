import type { Rejected } from "@msgpipe/msgpipe";
import type { TextSplitter } from "@msgpipe/msgpipe/steps";
import { bytes } from "./basics.ts";

export type File = string | Uint8Array;

/** The file as bytes, cut into chunks whose sizes repeat. */
export function* cut(file: File, sizes = [Infinity]): Generator<Uint8Array> {
  const all = typeof file === "string" ? bytes(file) : file;
  for (let at = 0, i = 0; at < all.length; at += sizes[i++ % sizes.length]) {
    yield all.subarray(at, at + sizes[i % sizes.length]);
  }
}

/** The records with their lines, the failures of single records, and the error that ended it all. */
export async function read<P>(splitter: TextSplitter<P>, file: File, sizes?: number[]) {
  const describe = (error: unknown) => `${(error as Rejected).code} ${(error as Error).message}`;
  const got = { values: [] as P[], lines: [] as number[], bad: [] as string[], fatal: "" };
  try {
    for await (const { value, line, error } of splitter.stream(cut(file, sizes))) {
      if (error) got.bad.push(describe(error));
      else {
        got.values.push(value!);
        got.lines.push(line!);
      }
    }
  } catch (error) {
    got.fatal = describe(error);
  }
  return got;
}

/** What {@linkcode read} gives for a file with no fault. */
export const sound = <P>(values: P[], lines: number[]) => ({ values, lines, bad: [], fatal: "" });

/** The text as UTF-16, with a byte-order mark. */
export function utf16(text: string, littleEndian = true): Uint8Array {
  const units = `\ufeff${text}`.split("");
  const view = new DataView(new ArrayBuffer(units.length * 2));
  units.forEach((unit, i) => view.setUint16(i * 2, unit.charCodeAt(0), littleEndian));
  return new Uint8Array(view.buffer);
}

/** One byte for each character, as in a legacy code page. */
export const latin1 = (text: string) => Uint8Array.from(text, (char) => char.charCodeAt(0));
