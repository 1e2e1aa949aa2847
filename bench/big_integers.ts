/** What keeping big integers costs a pipeline file, against the release that rounded them. */

import type { MutableMsg } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { ORDER_100KB, ORDER_1KB, ORDER_SMALL } from "./orders.ts";
import { importReleased } from "./released.ts";

const released = await importReleased<{ loadPipeline: typeof loadPipeline }>(
  "src/config/mod.ts",
  "427557f",
);

const encode = (text: string) => new TextEncoder().encode(text);
const rows = (row: (i: number) => string) => Array.from({ length: 24 }, (_, i) => row(i));
const listOf = (row: (i: number) => string) => encode(`{"id":"a","lines":[${rows(row)}]}`);

const EDIT = "json, set: { status: priced }, rename: { id: order }";
const AFTER_CODE = EDIT.replace("json", "json, copy");
const FILTER = "json, filter: { field: id, exists: true }";
const LINES = "each: { split: ndjson, steps: { set: { status: priced } } }";

function copy(msg: MutableMsg): MutableMsg {
  msg.value = { ...msg.value as object };
  return msg;
}

/** Holds each result, so that the engine cannot leave the work out. */
export let sink: unknown;

/** Many short rounds, so that the medians hold on a busy machine. */
async function compare(title: string, steps: string, data: Uint8Array) {
  const count = Math.ceil(100_000 / (data.length + 300));
  async function contender(load: typeof loadPipeline) {
    const pipeline = await load(`steps: [${steps}]`, { steps: { copy: () => copy } });
    return () =>
      nanosEach(count, async () => {
        for (let i = 0; i < count; i++) {
          sink = (await pipeline.transform({ subject: "a", data })).data;
        }
      });
  }
  const costs = await race({
    "427557f": await contender(released.loadPipeline),
    today: await contender(loadPipeline),
  }, 601);
  table(`${title}, ${data.length.toLocaleString("en")} bytes`, costs);
  return costs.today / costs["427557f"];
}

const WITHOUT: [string, string, Uint8Array][] = [
  ["set and rename", EDIT, ORDER_SMALL],
  ["set and rename", EDIT, ORDER_1KB],
  ["set and rename", EDIT, ORDER_100KB],
  ["filter", FILTER, ORDER_SMALL],
  ["filter", FILTER, ORDER_1KB],
  ["map", `json, map: '{ "order": id, "first": lines[0].qty * 2 }'`, ORDER_1KB],
  ["ndjson", LINES, encode(rows((i) => `{"sku":"SKU-${i}","qty":${i},"cents":250}`).join("\n"))],
  // Values from code, in which a file looks for rounded integers.
  ["set and rename, after a step in code", AFTER_CODE, ORDER_SMALL],
  ["set and rename, after a step in code", AFTER_CODE, ORDER_1KB],
  ["set and rename, after a step in code", AFTER_CODE, ORDER_100KB],
  // Long runs of digits, which the search has to look at.
  ["set and rename, with long ids as text", EDIT, listOf((i) => `{"id":"7385295279312694${i}"}`)],
  ["set and rename, with floats", EDIT, listOf((i) => `{"x":${Math.sin(i + 1)}}`)],
  ["set and rename, with microseconds", EDIT, listOf((i) => `{"at":${1.7e15 + i}}`)],
];
for (const [title, steps, data] of WITHOUT) {
  verdict("against 427557f", await compare(title, steps, data), { atMost: 1.05 });
}

const ids = listOf((i) => `{"id":7385295279312694${i + 10}}`);
const ratio = await compare("set and rename, with 24 big integers", EDIT, ids);
console.log(`  keeping their digits: ${ratio.toFixed(2)}x`);
