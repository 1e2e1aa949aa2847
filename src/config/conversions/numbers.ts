/** Reads numbers with stated decimal and thousands marks, and never loses a digit. */

import { isRounded } from "../../internal/numbers.ts";
import { show } from "../../internal/text/show.ts";
import { NO_SETTING, type Refuse, type Remedy, remedyForPlaceholder } from "./refusal.ts";

export const DECIMAL_MARKS = [".", ","] as const;
export const THOUSANDS_MARKS = [",", ".", " ", "'"] as const;

/** The characters that programs write for a thousands mark. */
const SPELLINGS: Record<string, string> = { " ": " \u00a0\u202f\u2009", "'": "'\u2019" };

/** Matches a number, and captures its sign, whole part, fraction and exponent. */
function formOf(point: string, thousands?: string): RegExp {
  const grouped = thousands
    ? `|[1-9]\\d{0,2}(?:[${SPELLINGS[thousands] ?? thousands}]\\d{3})+`
    : "";
  return new RegExp(`^([-+\u2212]?)(\\d*${grouped})(?:[${point}](\\d+))?([eE][-+]?\\d+)?$`);
}

/** Whether some choice of marks would read the text. */
function fitsSomeMarks(text: string): boolean {
  return DECIMAL_MARKS.some((point) =>
    THOUSANDS_MARKS.some((thousands) => {
      const [, , groups, fraction] = point !== thousands && formOf(point, thousands).exec(text) ||
        [];
      return groups || fraction;
    })
  );
}

/** The remedy for a currency's sign or code beside the number, as in `$15.00` or `15,00 EUR`. */
function remedyForCurrency(text: string): Remedy | undefined {
  const [sign] = /[A-Z]{0,2}\p{Sc}\s?|\b[A-Z]{3}\b\s?/u.exec(text) ?? [];
  if (!sign || !fitsSomeMarks(text.replace(sign, "").trim())) return undefined;
  return {
    advice: `to drop the ${show(sign.trim())}, put this step first`,
    rewrite: (old) =>
      `$type(${old}) = "string" ? $replace(${old}, ${JSON.stringify(sign)}, "") : ${old}`,
  };
}

export function numberReader(
  whole: boolean,
  decimal?: string,
  thousands?: string,
): (text: string, refuse: Refuse) => number {
  const point = decimal ?? (thousands === "." ? "," : ".");
  if (point === thousands) throw new TypeError(`"decimal" and "thousands" must differ`);
  const form = formOf(point, thousands);
  const right = whole ? "a whole number" : "a number";

  function refuseForm(text: string, refuse: Refuse): never {
    if (fitsSomeMarks(text)) {
      refuse(`${right} with ${show(point)} for decimals; "decimal" and "thousands" set the marks`);
    }
    const remedy = remedyForCurrency(text) ?? remedyForPlaceholder(text);
    return refuse(remedy ? right : `${right}; ${NO_SETTING}`, remedy);
  }

  return (text, refuse) => {
    const [, sign, groups, fraction = "", exponent = ""] = form.exec(text) ?? [];
    if (!groups && !fraction) refuseForm(text, refuse);
    if (!decimal && !thousands && /^[-+\u2212]?[1-9]\d{0,2}\.\d{3}$/.test(text)) {
      refuse(`${right} whose point is not in doubt; set "decimal" or "thousands"`);
    }
    const digits = groups.replace(/\D/g, "");
    const value = Number(`${sign.replace("\u2212", "-")}${digits}.${fraction}${exponent}`);
    if (!keepsDigits(value, significant(digits + fraction), exponent !== "")) {
      refuse(`${right} that fits 64-bit floating point without losing a digit`);
    }
    return !whole || Number.isSafeInteger(value) ? value : refuse(`${right} below 2^53`);
  };
}

/**
 * Whether the number, printed again, gives the digits that were written. NumPy and C print a float
 * with more digits than it needs, as in `1.100000000000000089e+00`, and that loses nothing.
 */
function keepsDigits(value: number, digits: string, hasExponent: boolean): boolean {
  const printed = (places?: number) => significant(value.toExponential(places).split("e")[0]);
  if (digits === printed()) return true;
  // A long whole number is more likely an id, and JSON would write other digits for it.
  if (isRounded(value) && !hasExponent) return false;
  return digits.length <= 100 && digits === printed(digits.length - 1);
}

/** The digits from the first to the last that is not 0. */
function significant(text: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(text.replace(".", ""))?.[0] ?? "";
}
