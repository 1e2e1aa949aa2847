import { Rejected } from "../core/errors.ts";
import type { Item } from "../core/item.ts";
import { requireOptions } from "../core/options.ts";
import { atLine, type TextOptions, type TextSplitter, textSplitter } from "./text_splitter.ts";

/** Cuts text at LF, CRLF or CR, skips blank lines, and makes an item of each other line. */
export async function* splitLines<P>(
  text: AsyncIterable<string>,
  maxLength: number,
  toItem: (text: string, line: number) => Item<P>,
): AsyncGenerator<Item<P>> {
  let line = 1;
  /** The line so far. Past the limit it is thrown away as it comes. */
  let open = "";
  let tooLong = false;
  let afterCr = false;

  function close(): Item<P> | undefined {
    const [content, skipped, number] = [open, tooLong, line++];
    open = "";
    tooLong = false;
    if (!skipped) return content.trim() ? toItem(content, number) : undefined;
    const message = `line ${number}: longer than ${maxLength} characters; raise "maxRecordLength"`;
    return { line: number, error: new Rejected(413, message) };
  }

  try {
    for await (const piece of text) {
      if (piece === "") continue;
      const cuts = (afterCr && piece[0] === "\n" ? piece.slice(1) : piece).split(/\r\n?|\n/);
      afterCr = piece.endsWith("\r");
      for (let i = 0; i < cuts.length; i++) {
        tooLong ||= open.length + cuts[i].length > maxLength;
        open = tooLong ? "" : open + cuts[i];
        const item = i + 1 < cuts.length && close();
        if (item) yield item;
      }
    }
  } catch (error) {
    throw atLine(line, error);
  }
  const last = close();
  if (last) yield last;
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
  requireOptions("lines", options, ["encoding", "maxRecordLength"]);
  return textSplitter(
    "lines",
    options,
    (text, maxLength) =>
      splitLines(text, maxLength, (value, line) => ({ data: value, value, line })),
  );
}
