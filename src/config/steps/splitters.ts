/** What `each` can split by. */

import type { Splitter } from "../../steps/many_at_once/each.ts";
import { items } from "../../steps/many_at_once/items.ts";
import { lines } from "../../steps/files/lines.ts";
import { ndjson } from "../../steps/files/ndjson.ts";
import { field, need } from "../fields/field.ts";
import { peer } from "../peer.ts";
import { count, flag, text } from "../reading/scalars.ts";
import { choice, into, list, options, type Shape } from "../reading/shape.ts";

const textOptions = { encoding: text, fallbackEncoding: text, maxRecordLength: count() };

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
      escape: text,
      allowRagged: flag,
      ...textOptions,
    }),
    async (given) => (await peer("papaparse", "use csv", import("../../csv/mod.ts"))).csv(given),
  ),
});
