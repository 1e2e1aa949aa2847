/** The checks and expressions of pipeline files on their worst input, at two sizes. */

import process from "node:process";
import { Rejected } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { race, verdict } from "./measure.ts";

/** A step, its usual size, and its input of any size. */
type Case = [step: object, size: number, input: (size: number) => unknown];

const times = <T>(count: number, make: (i: number) => T) =>
  Array.from({ length: count }, (_, i) => make(i));
const text = (start: string, unit: string, end = "") => (size: number) =>
  start + unit.repeat(size / unit.length) + end;
const rows = (size: number) => times(size, (n) => ({ type: "a", n }));
const keyed = (value: unknown) => (size: number) =>
  Object.fromEntries(times(size, (i) => [`key ${i}`, value]));
const nested = (wrap: (inner: unknown) => unknown) => (depth: number) =>
  times(depth, () => 0).reduce(wrap, 0);
const prose = text("", "Please leave it, if you can, by the door. ");
const marks = (size: number) => "a" + "\u0301".repeat(size / 2) + "\u0316".repeat(size / 2);
const operation = (op: string) => ({ properties: { op: { const: op }, of: { $ref: "#" } } });

/** For each format, text that fits it up to the last character. */
const FORMATS: Record<string, (size: number) => string> = {
  "date": text("", "1", "!"),
  "time": text("12:00:00.", "1", "!"),
  "date-time": text("2024-01-31T12:00:00.", "1", "!"),
  "duration": text("P", "1", "!"),
  "email": text("", "a.", "@"),
  "hostname": text("", "a-", "!"),
  "ipv4": text("", "1.", "!"),
  "ipv6": text("", "1:", "!"),
  "uuid": text("", "a", "!"),
  "uri": text("https://", "a:", " "),
  "uri-reference": text("", "a/", " "),
  "uri-template": text("{", "a.", "!"),
  "url": text("https://www.", "a", "!"),
  "regex": text("", "\\p{L}", "("),
  "json-pointer": text("", "/a", "~"),
  "json-pointer-uri-fragment": text("#", "/a", "~"),
  "relative-json-pointer": text("0", "/a", "~"),
};

const CASES: Record<string, Case> = {
  ...Object.fromEntries(
    Object.entries(FORMATS).map(([format, input]) => [
      `format: ${format}`,
      [{ validate: { format } }, 500, input],
    ]),
  ),
  "pattern": [{ validate: { pattern: "^([A-Za-z]+ ?)*$" } }, 500, text("", "Zoe ", ".")],
  "patternProperties": [
    { validate: { patternProperties: { "^(a+)+$": false } } },
    500,
    (size) => ({ [text("", "a", "!")(size)]: 1 }),
  ],
  "uniqueItems": [{ validate: { uniqueItems: true } }, 1900, rows],
  "uniqueItems, nested": [
    { validate: { uniqueItems: true, items: { $ref: "#" } } },
    30,
    nested((inner) => [inner, 1]),
  ],
  "oneOf and $ref": [
    { validate: { oneOf: [operation("and"), operation("not"), { type: "null" }] } },
    30,
    nested((of) => ({ op: "not", of })),
  ],
  "enum": [{ validate: { items: { enum: times(250, (i) => `code ${i}`) } } }, 1000, rows],
  "contains": [{ validate: { contains: { required: ["id"] } } }, 1000, rows],
  "unevaluatedItems": [{ validate: { anyOf: [{}], unevaluatedItems: false } }, 1000, rows],
  "unevaluatedProperties": [{ validate: { unevaluatedProperties: false } }, 1000, keyed(1)],
  "propertyNames": [{ validate: { propertyNames: { maxLength: 1 } } }, 1000, keyed(1)],
  "faults under a long key": [
    { validate: { additionalProperties: { items: { type: "null" } } } },
    1000,
    (size) => ({ ["k".repeat(size * 10)]: rows(size) }),
  ],
  "$match": [{ map: "[$match($, /(.*) (.*), (.*) (\\d{5})/)]" }, 4000, prose],
  "$contains": [{ map: "$contains($, /\\s+$/)" }, 4000, text("", " ", "é")],
  "$replace": [{ map: `$replace($, /(\\w+), /, "$1; ")` }, 4000, prose],
  "$split": [{ map: "$split($, /\\s*,\\s*/)" }, 4000, prose],
  "$contains, of long text": [
    { map: "$contains(text, part)" },
    4000,
    (size) => ({ text: text("", "a")(size), part: text("ab", "a")(size / 4) }),
  ],
  "$toMillis": [{ map: `[$toMillis($, "[Y][M][D]")]` }, 4000, text("", "1", "!")],
  "a group": [{ map: `$.$ {type: {"sum": $sum(n)}}` }, 2000, rows],
  "a group with @": [{ map: "$@$row{$row.type: $sum($row.n)}" }, 2000, rows],
  "*": [{ map: "$count(*)" }, 2000, keyed([1])],
  "**": [{ map: "$count(**)" }, 2000, rows],
  "$spread": [{ map: "$spread($)" }, 2000, rows],
  "$distinct": [{ map: "$distinct($)" }, 2000, rows],
  "$sort": [{ map: "$sort(n)" }, 1000, rows],
  "equals": [{ filter: { not: { field: "$value", equals: "é" } } }, 4000, marks],
  "a near miss": [{ pick: "id" }, 4000, (size) => ({ [marks(size)]: 1 })],
  "rename with *": [
    { rename: { "*.*.n": "*.*.m" } },
    1000,
    (size) => ({ ["k".repeat(size * 10)]: rows(size) }),
  ],
  "convert to a number": [
    { convert: { a: "number" } },
    4000,
    (n) => ({ a: text("1", "0", "x")(n) }),
  ],
  "convert to a date": [{ convert: { a: "date" } }, 4000, (n) => ({ a: text("", "1-")(n) })],
  "csv, wide": [
    { each: { split: { csv: { headerLine: 1 } }, steps: "correlate", onError: "correlate" } },
    300,
    (size) => new TextEncoder().encode(`${times(size, (i) => `c${i}`)}\n${"x\n".repeat(size)}`),
  ],
};

/** A message is repeated for at least this long. */
const ROUND_MICROS = 25_000;

let worst = 0;
console.log(`\n${"Microseconds for one message".padEnd(38)}   size     usual ten times   ratio`);
for (const [name, [step, size, input]] of Object.entries(CASES)) {
  const isFile = input(size) instanceof Uint8Array;
  const pipeline = await loadPipeline({ steps: isFile ? [step] : ["json", step] });
  const at = (size: number) => {
    const value = input(size);
    const data = isFile ? value as Uint8Array : new TextEncoder().encode(JSON.stringify(value));
    return async () => {
      // Processor time, because an expression's pauses are no cost.
      const before = process.cpuUsage();
      for (let count = 1;; count++) {
        await pipeline.transform({ subject: "in", data }).catch((error) => {
          if (!(error instanceof Rejected) || error.code !== 400) throw error;
        });
        const { user, system } = process.cpuUsage(before);
        if (user + system > ROUND_MICROS) return (user + system) / count;
      }
    };
  };
  const { usual, tenfold } = await race({ usual: at(size), tenfold: at(size * 10) }, 5);
  const figures = [usual, tenfold].map((micros) => `${Math.round(micros)}`.padStart(10));
  const ratio = (tenfold / usual).toFixed(1).padStart(8);
  console.log(`  ${name.padEnd(36)}${`${size}`.padStart(7)}${figures.join("")}${ratio}`);
  worst = Math.max(worst, tenfold / usual);
}
// Linear time gives 10, and quadratic time 100.
verdict("the largest ratio", worst, { atMost: 20 });
