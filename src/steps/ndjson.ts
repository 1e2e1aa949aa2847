import { requireOptions } from "../core/options.ts";
import { parseJson } from "./json.ts";
import { lineReader } from "./lines.ts";
import { atLine, type TextOptions, type TextSplitter, textSplitter } from "./text_splitter.ts";

/**
 * A splitter: one part for each line of JSON. A line that does not parse fails on its own.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { each, ndjson, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(each(ndjson<{ id: number }>(), tap((record) => console.log(record.id))));
 * ```
 */
export function ndjson<P = unknown>(options: TextOptions = {}): TextSplitter<P> {
  requireOptions("ndjson", options, ["encoding", "maxRecordLength"]);
  return textSplitter<P>(
    "ndjson",
    options,
    (out, maxLength) =>
      lineReader<P>(out, maxLength, (data, line) => {
        try {
          return { data, value: parseJson(data) as P, line };
        } catch (error) {
          return { data, line, error: atLine(line, error) as Error };
        }
      }),
  );
}
