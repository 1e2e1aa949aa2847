/** Reads dates in ISO 8601 or in a stated format, and never in the machine's own time zone. */

const ZONE = "Z|[-+](?:[01]\\d|2[0-3]):[0-5]\\d";
export const OFFSET: RegExp = new RegExp(`^(?:${ZONE})$`);

/** In a value also `+01` and `+0100`, as databases write it. */
const WRITTEN_ZONE = "Z|[-+](?:[01]\\d|2[0-3])(?::?[0-5]\\d)?";

const TOKEN = /YYYY|MM|DD|HH|mm|ss/g;
const ISO_DATE = "(?<YYYY>\\d{4})-(?<MM>\\d\\d)-(?<DD>\\d\\d)";
const ISO_TIME = "[T ](?<HH>\\d\\d):(?<mm>\\d\\d)(?::(?<ss>\\d\\d)(?<fraction>\\.\\d{1,9})?)?";

export function isDateFormat(format: string): boolean {
  const tokens = format.match(TOKEN)?.sort().join(" ") ?? "";
  return /^DD (?:MM YYYY|HH MM YYYY mm(?: ss)?)$/.test(tokens) &&
    !/[A-SU-Za-z]/.test(format.replace(TOKEN, ""));
}

function patternOf(format: string): string {
  // A leading zero may be left out, unless two numbers touch.
  const digits = /(?:YYYY|MM|DD|HH|mm|ss){2}/.test(format) ? "\\d\\d" : "\\d\\d?";
  return format.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")
    .replace(TOKEN, (token) => `(?<${token}>${token === "YYYY" ? "\\d{4}" : digits})`);
}

/** Gives `2024-01-31` for a date, and `2024-01-31T09:30:00.000Z` for a timestamp. */
export function dateReader(
  withTime: boolean,
  format?: string,
  offset?: string,
): (text: string, refuse: (right: string) => never) => string {
  if (format && format.includes("HH") !== withTime) {
    throw new TypeError(
      `the format of a ${withTime ? "timestamp needs" : "date has no"} HH and mm`,
    );
  }
  const pattern = format ? patternOf(format) : ISO_DATE + (withTime ? ISO_TIME : "");
  const form = new RegExp(`^${pattern}${withTime ? `(?<zone>${WRITTEN_ZONE})?` : ""}$`);
  const expected = format ?? (withTime ? "YYYY-MM-DDTHH:mm:ss" : "YYYY-MM-DD");

  return (text, refuse) => {
    const { YYYY, MM, DD, HH = "", mm = "", ss = "", fraction = ".", zone = offset } =
      form.exec(text)?.groups ?? refuse(`written as ${expected}; "format" sets another`);
    const two = (digits: string) => digits.padStart(2, "0");
    const day = `${YYYY}-${two(MM)}-${two(DD)}`;
    const local = `${day}T${two(HH)}:${two(mm)}:${two(ss)}${fraction.padEnd(4, "0").slice(0, 4)}`;
    // `Date` would move 30 February to March.
    if (new Date(`${local}Z`).toJSON() !== `${local}Z`) refuse(`a real date, read as ${expected}`);
    if (!withTime) return day;
    if (!zone) return refuse(`a time with its offset from UTC; "offset" sets one`);
    const full = zone === "Z" ? zone : `${zone.slice(0, 3)}:${zone[3] ? zone.slice(-2) : "00"}`;
    return new Date(local + full).toISOString().slice(0, -1) + `${fraction.slice(4)}Z`;
  };
}
