import type { Item } from "../../internal/item.ts";
import { requireOptions } from "../../internal/options.ts";
import {
  type RecordReader,
  TEXT_OPTIONS,
  type TextOptions,
  type TextSplitter,
  textSplitter,
  tooLong,
} from "./text_splitter.ts";

/** Makes an item of each line that is not blank. */
export function lineReader<P>(
  out: Item<P>[],
  maxLength: number,
  toItem: (text: string, line: number) => Item<P>,
): RecordReader {
  let line = 1;
  /** The line so far; `undefined` once it is past the limit, and is thrown away as it comes. */
  let open: string | undefined = "";
  return {
    lastLine: () => line,
    read(piece) {
      const cuts = piece.split("\n");
      for (let i = 0; i < cuts.length; i++) {
        if (open !== undefined && (open += cuts[i]).length > maxLength) {
          out.push(tooLong(line, maxLength));
          open = undefined;
        }
        if (i + 1 === cuts.length) return;
        // Files that were joined keep a byte-order mark at each seam.
        if (open?.trim()) out.push(toItem(open[0] === "\ufeff" ? open.slice(1) : open, line));
        open = "";
        line++;
      }
    },
  };
}

/**
 * A splitter: one part for each line of text that is not blank.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { each, lines, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(each(lines(), tap((line) => console.log(line.length))));
 * ```
 */
export function lines(options: TextOptions = {}): TextSplitter<string> {
  requireOptions("lines", options, TEXT_OPTIONS);
  return textSplitter<string>(
    "lines",
    options,
    (out, maxLength) => lineReader(out, maxLength, (value, line) => ({ data: value, value, line })),
  );
}
