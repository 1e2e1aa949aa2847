/** What `each` can split by. */

import type { Splitter } from "../steps/each.ts";
import { items } from "../steps/items.ts";
import { lines } from "../steps/lines.ts";
import { ndjson } from "../steps/ndjson.ts";
import { field, need } from "./field.ts";
import { peer } from "./peer.ts";
import { count, flag, text } from "./scalars.ts";
import { choice, into, list, options, type Shape } from "./shape.ts";

const textOptions = { encoding: text, maxRecordLength: count() };

export const splitter: Shape<Splitter<unknown, unknown>> = choice("splitter", {
  items: into(options({}, { field }), ({ field }): Splitter<unknown, unknown> => {
    const { split } = items();
    return {
      split: (value, msg) => split((field ? need(field, msg) : value) as never, msg as never),
    };
  }),
  lines: into(options({}, textOptions), (given) => lines(given)),
  ndjson: into(options({}, textOptions), (given) => ndjson(given)),
  csv: into(
    options({}, {
      delimiter: text,
      headerLine: count(0),
      columns: list(text),
      quotes: flag,
      allowRagged: flag,
      ...textOptions,
    }),
    async (given) => (await peer("papaparse", "use csv", import("../csv/mod.ts"))).csv(given),
  ),
});
