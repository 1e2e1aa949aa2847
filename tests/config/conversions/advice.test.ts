import assert from "node:assert/strict";
import { made, rejection } from "../support.ts";

/** A type, a value that it refuses, what the advice makes of it, and of a sound value beside it. */
const REMEDIES: [string, unknown, unknown, [unknown, unknown]][] = [
  ["number", "$15.00", 15, [2, 2]],
  ["number", "-US$ 15", -15, ["2", 2]],
  ["integer", "15 EUR", 15, [null, null]],
  ["number", " N/A ", null, ["2", 2]],
  ["number", "won't say", null, ["", null]],
  ["boolean", "N/A", null, ["yes", true]],
  ["date", "-", null, ["2024-11-05", "2024-11-05"]],
  ["date", "45601", "2024-11-05", ["", ""]],
  ["timestamp", 45601.75, "2024-11-05T18:00:00.000Z", [null, null]],
  ["timestamp", "1706693400", "2024-01-31T09:30:00.000Z", [null, null]],
  ["timestamp", 1706693400123, "2024-01-31T09:30:00.123Z", [null, null]],
];

Deno.test("the step that a refusal offers gives the right value, and changes no other", async () => {
  for (const [type, given, right, [sound, soundAfter]] of REMEDIES) {
    const other = 1.2345678901234567;
    const shapes: [string, (a: unknown, b: unknown) => unknown][] = [
      ["Unit price", (a) => ({ "Unit price": a, other })],
      ["rows.*.a", (a, b) => ({ rows: [{ a: b }, { a }, { other }] })],
    ];
    for (const [path, shape] of shapes) {
      const convert = `convert: { ${path}: ${type} }`;
      const text = await rejection(convert, shape(given, sound));
      const [, order, step] = /this step (first|instead): (map: .*)$/.exec(text) ??
        assert.fail(text);
      const steps = order === "first" ? `${step}, ${convert}` : step;
      assert.deepEqual(await made(steps, shape(given, sound)), shape(right, soundAfter), text);
    }
  }
});

Deno.test("every format that a refusal offers reads the value", async () => {
  const cases: [string, string, ...string[]][] = [
    ["date", "5 Nov 2024", "2024-11-05"],
    ["date", "November 5, 2024", "2024-11-05"],
    ["date", "05NOV2024", "2024-11-05"],
    ["date", "20241105", "2024-11-05"],
    ["date", "2024-1-5", "2024-01-05"],
    ["date", "13/02/2024", "2024-02-13"],
    ["date", "01/02/2024", "2024-02-01", "2024-01-02"],
    ["timestamp", "31/Jan/2024:09:30:00 +0100", "2024-01-31T08:30:00.000Z"],
    ["timestamp", "20240131T093000Z", "2024-01-31T09:30:00.000Z"],
  ];
  for (const [type, a, ...right] of cases) {
    const text = await rejection(`convert: { a: ${type} }`, { a });
    const [, formats] = /"format" sets another: (.*)$/.exec(text) ?? assert.fail(text);
    const read = formats.split(" or ").map((format) =>
      made(`convert: { a: { to: ${type}, format: ${format} } }`, { a })
    );
    assert.deepEqual(await Promise.all(read), right.map((a) => ({ a })));
  }
});

Deno.test("no setting is offered for a value that none can read", async () => {
  const cases = [["number", "(15.00)"], ["number", "15k"], ["date", "1/2/24"], ["date", "Q1 2024"]];
  for (const [type, a] of cases) {
    const text = await rejection(`convert: { a: ${type} }`, { a });
    assert.match(text, /no setting reads it, so rewrite it with "map" first$/);
  }
});
