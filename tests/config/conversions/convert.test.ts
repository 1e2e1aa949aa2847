import assert from "node:assert/strict";
import { made, refuses, rejection } from "../support.ts";

/** For each conversion: values with what they become, or with why they are refused. */
const CASES: Record<string, [unknown, unknown][]> = {
  number: [
    [" -1234.50 ", -1234.5],
    [".5", 0.5],
    ["0.125", 0.125],
    ["1e3", 1000],
    [1.234, 1.234],
    ["", null],
    [null, null],
    ["1.234", /point is not in doubt; set "decimal" or "thousands"/],
    ["1,234", /"decimal" and "thousands" set the marks/],
    ...["1,5", "0x10", "NaN", "Infinity", "$5", "5 kg", "-", "１２", true]
      .map((value): [unknown, RegExp] => [value, /must be a number/]),
    ["9007199254740993", /without losing a digit/],
    ["1152921504606846976", /without losing a digit/],
    ["1.100000000000000089e+00", 1.1],
    ["0.10000000000000001", 0.1],
    ["1.100000000000000001e+00", /without losing a digit/],
    ["\u22125", -5],
    ["1e400", /without losing a digit/],
    [[1], /a single value/],
  ],
  '{ to: number, decimal: "." }': [["1.234", 1.234], ["1,234.5", /set the marks/]],
  '{ to: number, decimal: "," }': [["1,234", 1.234], ["1.234", /with "," for decimals/]],
  '{ to: number, thousands: "," }': [["1,234,567.5", 1234567.5], ["12,34", /set the marks/]],
  '{ to: number, thousands: "." }': [["1.234", 1234], ["1.234,5", 1234.5], ["1.5", /the marks/]],
  '{ to: number, thousands: " ", decimal: "," }': [["1\u202f234\u00a0567,5", 1234567.5]],
  [`{ to: number, thousands: "'" }`]: [["1'234.50", 1234.5], ["1\u2019234.50", 1234.5]],
  integer: [["007", 7], ["12.0", 12], ["1.5", /whole/], [1.5, /whole/], ["1e16", /below 2\^53/]],
  boolean: [["Yes", true], ["FALSE", false], [1, true], ["0", false], ["y", /true, false, yes/]],
  text: [[7, "7"], [" 007 ", " 007 "], [false, "false"], [1e21, /keep its digits/]],
  date: [
    ["2024-02-29", "2024-02-29"],
    ["2023-02-29", /a real date/],
    ["01/02/2024", /written as YYYY-MM-DD; "format" sets another/],
    ["13/02/2024", /"format"/],
    [45352, /a spreadsheet's day number/],
    ["2024/11/05", "2024-11-05"],
    ["2024/11-05", /"YYYY\/MM-DD"/],
    ["2024-02-01T10:00:00Z", /convert it to a timestamp$/],
  ],
  "{ to: date, format: DD/MM/YYYY }": [["1/2/2024", "2024-02-01"], ["1/2/24", /DD\/MM\/YYYY/]],
  "{ to: date, format: MM/DD/YYYY }": [["1/2/2024", "2024-01-02"], ["13/2/2024", /a real date/]],
  "{ to: date, format: YYYYMMDD }": [[20240111, "2024-01-11"], ["2024111", /YYYYMMDD/]],
  "{ to: date, format: DD MMM YYYY }": [
    ["5 sept 2024", "2024-09-05"],
    ["31 Feb 2024", /a real date/],
    ["5 Mai 2024", /a real date/],
    ["2024-11-05", /without "format"/],
  ],
  timestamp: [
    ["2024-01-31 09:30:00 +0100", "2024-01-31T08:30:00.000Z"],
    ["2024/01/31 09:30:00 UTC", "2024-01-31T09:30:00.000Z"],
    ["2024-03-01T00:30+01:00", "2024-02-29T23:30:00.000Z"],
    ["2024-03-01 00:30:00.5+01", "2024-02-29T23:30:00.500Z"],
    ["2024-03-01T00:00:00-0330", "2024-03-01T03:30:00.000Z"],
    ["2024-03-01T00:00:00.123456Z", "2024-03-01T00:00:00.123456Z"],
    ["2024-03-01T09:30:00", /"offset" sets one/],
    ["2024-03-01T24:00:00Z", /a real date/],
  ],
  '{ to: timestamp, offset: "-05:00" }': [
    ["2024-03-01 09:30", "2024-03-01T14:30:00.000Z"],
    ["2024-03-01 09:30Z", "2024-03-01T09:30:00.000Z"],
  ],
};

for (const [conversion, cases] of Object.entries(CASES)) {
  Deno.test(`converting to ${conversion} gives the one reading, or refuses`, async () => {
    const steps = `convert: { a: ${conversion} }`;
    for (const [a, expected] of cases) {
      if (expected instanceof RegExp) assert.match(await rejection(steps, { a }), expected);
      else assert.deepEqual(await made(steps, { a }), { a: expected });
    }
  });
}

Deno.test("a refusal names the field and its value, and a missing field is left out", async () => {
  assert.match(
    await rejection("convert: { a.b: date }", { a: { b: "x" } }),
    /^400 a\.b is "x", but/,
  );
  assert.deepEqual(await made("convert: { a: date }", {}), {});
});

Deno.test("settings that cannot work are refused when loading", async () => {
  const wrong: [string, RegExp][] = [
    [`to: number, decimal: ",", thousands: ","`, /must differ/],
    ["to: number, format: DD.MM.YYYY", /"format" goes with date or timestamp/],
    ["to: date, format: DD.MM.YY", /YYYY, MM and DD once each/],
    ["to: timestamp, format: DD.MM.YYYY", /needs HH and mm/],
    ["to: timestamp, offset: Europe/Berlin", /an offset such as/],
  ];
  for (const [settings, mistake] of wrong) {
    await refuses(`steps: [convert: { a: { ${settings} } }]`, mistake);
  }
});
