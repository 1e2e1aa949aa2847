/** Conversions of text to numbers, truth values and dates. What could mean two things is refused. */

import { isRounded } from "../../internal/numbers.ts";
import { isLarge } from "../big_integers/large_numbers.ts";
import { oneOf, textThat } from "../reading/scalars.ts";
import { into, type Shape, shorthand } from "../reading/shape.ts";
import { dateReader, isDateFormat, OFFSET } from "./dates.ts";
import { DECIMAL_MARKS, numberReader, THOUSANDS_MARKS } from "./numbers.ts";
import { type Refuse, remedyForPlaceholder } from "./refusal.ts";

/** Gives the value as its new type, or calls `refuse`. */
export type Conversion = (value: string | number | bigint | boolean, refuse: Refuse) => unknown;

const TRUTHS = /^(?:(true|yes|1)|false|no|0)$/i;

const settings = shorthand(
  "to",
  oneOf("type", ["text", "number", "integer", "boolean", "date", "timestamp"]),
  {
    decimal: oneOf("decimal mark", DECIMAL_MARKS),
    thousands: oneOf("thousands mark", THOUSANDS_MARKS),
    format: textThat(
      "a format with YYYY, MM and DD once each, perhaps HH:mm or HH:mm:ss, and MMM for a month's name",
      isDateFormat,
    ),
    offset: textThat(`"Z" or an offset such as "+01:00"`, (text) => OFFSET.test(text)),
  },
);

const APPLIES_TO: Record<string, string[]> = {
  decimal: ["number", "integer"],
  thousands: ["number", "integer"],
  format: ["date", "timestamp"],
  offset: ["timestamp"],
};

export const conversion: Shape<Conversion> = into(settings, ({ to, ...given }): Conversion => {
  for (const name of Object.keys(given)) {
    if (!APPLIES_TO[name].includes(to)) {
      throw new TypeError(`"${name}" goes with ${APPLIES_TO[name].join(" or ")}, not ${to}`);
    }
  }
  if (to === "text") {
    return (value, refuse) =>
      isRounded(value) ? refuse("below 2^53 to keep its digits; send it as text") : `${value}`;
  }
  const read = to === "boolean"
    ? truthOf
    : to === "number" || to === "integer"
    ? numberReader(to === "integer", given.decimal, given.thousands)
    : dateReader(to === "timestamp", given.format, given.offset);
  return (value, refuse) => {
    if (typeof value === "bigint" && isLarge(value) && (to === "number" || to === "integer")) {
      return value;
    }
    if (typeof value === "number" && (to === "number" || to === "integer")) {
      return to === "number" || Number.isSafeInteger(value) ? value : refuse("a whole number");
    }
    const text = `${value}`.trim();
    return text === "" ? null : read(text, refuse);
  };
});

function truthOf(text: string, refuse: Refuse): boolean {
  const match = TRUTHS.exec(text);
  if (match) return match[1] !== undefined;
  // A word such as "y" or "on" is no placeholder, and `null` would be the wrong reading of it.
  const remedy = /^\p{L}+$/u.test(text) ? undefined : remedyForPlaceholder(text);
  return refuse("true, false, yes, no, 1 or 0", remedy);
}
