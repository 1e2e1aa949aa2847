/** Conversions of text to numbers, truth values and dates. What could mean two things is refused. */

import { isRounded } from "../../internal/numbers.ts";
import { show } from "../../internal/text/show.ts";
import { oneOf, textThat } from "../reading/scalars.ts";
import { into, type Shape, shorthand } from "../reading/shape.ts";
import { dateReader, isDateFormat, OFFSET } from "./dates.ts";

/** The value as its new type. `refuse` takes what it should have been, and throws. */
export type Conversion = (value: string | number | boolean, refuse: Refuse) => unknown;
export type Refuse = (right: string) => never;

const TRUTHS = /^(?:(true|yes|1)|false|no|0)$/i;

const settings = shorthand(
  "to",
  oneOf("type", ["text", "number", "integer", "boolean", "date", "timestamp"]),
  {
    decimal: oneOf("decimal mark", [".", ","]),
    thousands: oneOf("thousands mark", [",", ".", " ", "'"]),
    format: textThat(
      "a format with YYYY, MM and DD once each, and perhaps HH:mm or HH:mm:ss",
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
    if (typeof value === "number" && (to === "number" || to === "integer")) {
      return to === "number" || Number.isSafeInteger(value) ? value : refuse("a whole number");
    }
    const text = `${value}`.trim();
    return text === "" ? null : read(text, refuse);
  };
});

function truthOf(text: string, refuse: Refuse): boolean {
  return !!(TRUTHS.exec(text) ?? refuse("true, false, yes, no, 1 or 0"))[1];
}

function numberReader(whole: boolean, decimal?: string, thousands?: string) {
  const point = decimal ?? (thousands === "." ? "," : ".");
  if (point === thousands) throw new TypeError(`"decimal" and "thousands" must differ`);
  const gap = thousands === " " ? "[ \\u00a0\\u202f]" : `[${thousands}]`;
  const grouped = thousands ? `|[1-9]\\d{0,2}(?:${gap}\\d{3})+` : "";
  const form = new RegExp(`^([-+]?)(\\d*${grouped})(?:[${point}](\\d+))?([eE][-+]?\\d+)?$`);
  const right = whole ? "a whole number" : "a number";
  const marks = `with ${show(point)} for decimals; "decimal" and "thousands" set the marks`;

  return (text: string, refuse: Refuse): number => {
    const [, sign, groups, fraction = "", exponent = ""] = form.exec(text) ?? [];
    if (!groups && !fraction) refuse(`${right} ${marks}`);
    if (!decimal && !thousands && /^[-+]?[1-9]\d{0,2}\.\d{3}$/.test(text)) {
      refuse(`${right} whose point is not in doubt; set "decimal" or "thousands"`);
    }
    const digits = groups.replace(/\D/g, "");
    const value = Number(`${sign}${digits}.${fraction}${exponent}`);
    if (significant(digits + fraction) !== significant(value.toExponential().split("e")[0])) {
      refuse(`${right} that fits 64-bit floating point without losing a digit`);
    }
    return !whole || Number.isSafeInteger(value) ? value : refuse(`${right} below 2^53`);
  };
}

/** The digits from the first to the last that is not 0. */
function significant(text: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(text.replace(".", ""))?.[0] ?? "";
}
