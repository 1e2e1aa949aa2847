import { Rejected } from "../../core/errors.ts";
import { requireOptions } from "../../internal/options.ts";
import { parseJson } from "../payloads/json.ts";
import { lineReader } from "./lines.ts";
import {
  atLine,
  TEXT_OPTIONS,
  type TextOptions,
  type TextSplitter,
  textSplitter,
} from "./text_splitter.ts";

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
  requireOptions("ndjson", options, TEXT_OPTIONS);
  return textSplitter<P>(
    "ndjson",
    options,
    (out, maxLength) => {
      let count = 0;
      return lineReader<P>(out, maxLength, (data, line) => {
        count++;
        try {
          return { data, value: parseJson(data) as P, line };
        } catch (error) {
          // Some of a document's inner lines would parse, and pass for records.
          if (count === 1 && /^\s*(?:\[\s*\{?|\{|\[\s*\{.*,)\s*$/.test(data)) {
            throw oneDocument(line);
          }
          return { data, line, error: atLine(line, error) as Error };
        }
      });
    },
  );
}

function oneDocument(line: number): Rejected {
  const cause = "the text is one JSON document over many lines, not one on each";
  return new Rejected(
    400,
    `line ${line}: ${cause}; read it with json(), and split it with items()`,
  );
}
