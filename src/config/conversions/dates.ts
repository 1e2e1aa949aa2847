/** Reads dates in ISO 8601 or in a stated format, and never in the machine's own time zone. */

import { NO_SETTING, type Refuse, type Remedy, remedyForPlaceholder } from "./refusal.ts";

export const OFFSET = /^(?:Z|[-+](?:[01]\d|2[0-3]):[0-5]\d)$/;

/** A value may also have `+01`, `+0100` or `UTC`, and a space before it, as databases write it. */
const ZONE = "(?: ?(?<zone>Z|UTC|GMT|[-+](?:[01]\\d|2[0-3])(?::?[0-5]\\d)?))?";

const MONTHS = ("january february march april may june july august september october november " +
  "december").split(" ");
const TOKEN = /YYYY|MMM|MM|DD|HH|mm|ss/g;
/** With the year first, the month is always second, whichever mark stands between them. */
const YEAR_FIRST = "(?<YYYY>\\d{4})(?<mark>[-/.])(?<MM>\\d\\d)\\k<mark>(?<DD>\\d\\d)";
const ISO_TIME = "[T ](?<HH>\\d\\d):(?<mm>\\d\\d)(?::(?<ss>\\d\\d)(?<fraction>\\.\\d{1,9})?)?";

export function isDateFormat(format: string): boolean {
  const tokens = format.match(TOKEN)?.sort().join(" ") ?? "";
  return /^DD (?:MMM? YYYY|HH MMM? YYYY mm(?: ss)?)$/.test(tokens) &&
    !/[A-SU-Za-z]/.test(format.replace(TOKEN, ""));
}

/** Matches a date or a timestamp, and captures its parts under the names of their tokens. */
function formOf(withTime: boolean, format?: string): RegExp {
  let pattern = YEAR_FIRST + (withTime ? ISO_TIME : "");
  if (format) {
    // A leading zero may be left out, unless two numbers touch.
    const touch = /(?:YYYY|MM|DD|HH|mm|ss){2}/.test(format.replace("MMM", " "));
    const patterns: Record<string, string> = { YYYY: "\\d{4}", MMM: "[A-Za-z]{3,9}" };
    pattern = format.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&").replace(
      TOKEN,
      (token) => `(?<${token}>${patterns[token] ?? (touch ? "\\d\\d" : "\\d\\d?")})`,
    );
  }
  return new RegExp(`^${pattern}${withTime ? ZONE : ""}$`);
}

/** The captured parts as `2024-01-31T09:30:00.000`, or `undefined` if there is no such time. */
function localTimeOf(parts: Record<string, string>): string | undefined {
  const { YYYY, MMM, DD, HH = "", mm = "", ss = "", fraction = "." } = parts;
  const MM = parts.MM ?? `${MONTHS.findIndex((name) => name.startsWith(MMM.toLowerCase())) + 1}`;
  const [month, day, ...time] = [MM, DD, HH, mm, ss].map((digits) => digits.padStart(2, "0"));
  const local = `${YYYY}-${month}-${day}T${time.join(":")}${fraction.padEnd(4, "0").slice(0, 4)}`;
  // `Date` would move 30 February to March.
  return new Date(`${local}Z`).toJSON() === `${local}Z` ? local : undefined;
}

/** The formats that do read the text, out of the usual orders of day, month and year. */
function formatsFor(text: string, withTime: boolean): string[] {
  if (text.length > 60) return [];
  const bare = withTime ? text.replace(/(?<=:\d\d|T\d{4,6}) ?(?:Z|UTC|GMT|[-+][\d:]+)$/, "") : text;
  const month = /[A-Za-z]{3}/.test(bare) ? "MMM" : "MM";
  const orders = [["YYYY", month, "DD"], ["DD", month, "YYYY"], [month, "DD", "YYYY"]];
  return orders.map((order) => {
    const tokens = [...order, "HH", "mm", "ss"];
    // A run of digits stands for as many tokens as it takes to cover it.
    return bare.replace(/\d+|[A-Za-z]{3,}/g, (run) => {
      let covered = tokens.shift() ?? "?";
      while (/\d/.test(run) && covered.length < run.length) covered += tokens.shift() ?? "?";
      return covered;
    });
  }).filter((format) => {
    if (!isDateFormat(format) || format.includes("HH") !== withTime) return false;
    const parts = formOf(withTime, format).exec(text)?.groups;
    return parts && localTimeOf(parts);
  });
}

/** The remedy for a count of days, seconds or milliseconds. */
function remedyForCount(text: string, withTime: boolean): Remedy | undefined {
  const [meaning, toMillis] = /^\d{5}(?:\.\d+)?$/.test(text)
    ? ["a spreadsheet's day number", "$round(($number(#) - 25569) * 86400) * 1000"]
    : /^\d{9,10}(?:\.\d+)?$/.test(text)
    ? ["seconds since 1970", "$round($number(#) * 1000)"]
    : /^\d{12,13}$/.test(text)
    ? ["milliseconds since 1970", "$number(#)"]
    : [];
  if (!toMillis) return undefined;
  const picture = withTime ? "" : `, "[Y0001]-[M01]-[D01]"`;
  return {
    advice: `if it is ${meaning}, in UTC, use this step instead`,
    rewrite: (old) => `${old} ? $fromMillis(${toMillis.split("#").join(old)}${picture}) : ${old}`,
  };
}

/** Refuses text that does not fit the format, with advice that was tried on that text. */
function refuseForm(text: string, withTime: boolean, right: string, refuse: Refuse): never {
  const fitting = (time: boolean) => formatsFor(text, time).map((f) => `"${f}"`).join(" or ");
  if (formOf(withTime).test(text)) refuse(`${right}; without "format", it is read`);
  if (fitting(withTime)) refuse(`${right}; "format" sets another: ${fitting(withTime)}`);
  const other = `convert it to a ${withTime ? "date" : "timestamp"}`;
  if (formOf(!withTime).test(text)) refuse(`${right}; ${other}`);
  if (fitting(!withTime)) refuse(`${right}; ${other}, with the "format" ${fitting(!withTime)}`);
  const remedy = remedyForCount(text, withTime) ?? remedyForPlaceholder(text);
  return refuse(remedy ? right : `${right}; ${NO_SETTING}`, remedy);
}

/** Gives `2024-01-31` for a date, and `2024-01-31T09:30:00.000Z` for a timestamp. */
export function dateReader(
  withTime: boolean,
  format?: string,
  offset?: string,
): (text: string, refuse: Refuse) => string {
  if (format && format.includes("HH") !== withTime) {
    throw new TypeError(
      `the format of a ${withTime ? "timestamp needs" : "date has no"} HH and mm`,
    );
  }
  const form = formOf(withTime, format);
  const expected = format ?? (withTime ? "YYYY-MM-DDTHH:mm:ss" : "YYYY-MM-DD");

  return (text, refuse) => {
    const parts = form.exec(text)?.groups ??
      refuseForm(text, withTime, `written as ${expected}`, refuse);
    const local = localTimeOf(parts) ?? refuse(`a real date, read as ${expected}`);
    if (!withTime) return local.slice(0, 10);
    const { zone = offset, fraction = "" } = parts;
    if (!zone) return refuse(`a time with its offset from UTC; "offset" sets one`);
    const full = /^[-+]/.test(zone)
      ? `${zone.slice(0, 3)}:${zone[3] ? zone.slice(-2) : "00"}`
      : "Z";
    return new Date(local + full).toISOString().slice(0, -1) + `${fraction.slice(4)}Z`;
  };
}
