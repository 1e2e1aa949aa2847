import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { then } from "../../internal/async/then.ts";
import { showMade } from "../../internal/headers.ts";
import { requireThat } from "../../internal/options.ts";

/** The server counts nanoseconds in 64 bits. A time past their end would be due at once. */
const LATEST = /* @__PURE__ */ Date.UTC(2262, 0);
const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d))?$/;

function timeOf(at: unknown): number {
  if (typeof at === "number" || at instanceof Date) return Number(at);
  const day = typeof at === "string" ? at.match(ISO_TIME)?.[1] : undefined;
  // `Date.parse` takes 30 February for a day in March.
  return day && new Date(day).toJSON()?.startsWith(day) ? Date.parse(at as string) : NaN;
}

/** Checks `at` and `delayMs`. Returns what gives a message's Unix time in milliseconds, or `null`. */
export function dueTimeOf(
  at: unknown,
  delayMs: unknown,
): (msg: MutableMsg) => number | null | Promise<number | null> {
  const isDelay = at === undefined;
  if (isDelay === (delayMs === undefined)) {
    throw new TypeError("schedule: give one of at and delayMs");
  }
  const [what, option, right] = isDelay
    ? ["schedule: delayMs", delayMs, "milliseconds that end before the year 2262"]
    : ["schedule: at", at, "a Date, Unix milliseconds or ISO text with a zone, before 2262"];

  function read(given: unknown): number | undefined {
    const time = !isDelay ? timeOf(given) : typeof given === "number" ? Date.now() + given : NaN;
    return Number.isFinite(time) && time < LATEST ? Math.max(Math.ceil(time), 1000) : undefined;
  }

  if (typeof option !== "function") requireThat(read(option), what, right, option);
  return (msg) =>
    then(typeof option === "function" ? option(msg.value, msg) : option, (given) => {
      const time = given === null ? null : read(given);
      if (time !== undefined) return time;
      const shown = given instanceof Date
        ? given.toJSON() ?? "an invalid Date"
        : showMade(given, msg);
      throw new Rejected(400, `${what} must be ${right}, or null, not ${shown}`);
    });
}
