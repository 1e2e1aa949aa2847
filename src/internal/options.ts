import { show } from "./text/show.ts";

/** The longest delay that `setTimeout` takes; past it, a timer fires at once. */
export const MAX_DELAY_MS = 2_147_483_647;

/** Refuses an option. `what` is its owner and name, as in `retry: attempts`. */
export function requireThat(ok: unknown, what: string, right: string, value: unknown): asserts ok {
  if (!ok) throw new TypeError(`${what} must be ${right}, not ${show(value)}`);
}

export function requireFunction(what: string, value: unknown): void {
  requireThat(typeof value === "function", what, "a function", value);
}

export function requireCount(what: string, value: unknown, least = 1): void {
  const ok = Number.isSafeInteger(value) && value as number >= least;
  requireThat(ok, what, `a whole number, ${least} or more`, value);
}

export function requireDelay(what: string, value: unknown, least = 1): void {
  const ok = typeof value === "number" && value >= least && value <= MAX_DELAY_MS;
  requireThat(ok, what, `milliseconds from ${least} to ${MAX_DELAY_MS}`, value);
}

/** Refuses an object that lacks any of the methods. */
export function requireMethods(what: string, value: unknown, ...methods: string[]): void {
  const missing = methods.filter((name) => typeof Object(value)[name] !== "function");
  const list = (names: string[]) => names.map((name) => `${name}()`).join(", ");
  if (missing.length === 0) return;
  const isObject = typeof value === "object" && value !== null;
  requireThat(isObject, what, `an object with ${list(methods)}`, value);
  const hint = "then" in (value as object) ? "; it is a promise, so await it" : "";
  throw new TypeError(
    `${what} must be an object with ${list(methods)}, but it has no ${list(missing)}${hint}`,
  );
}

/** Refuses options that are no object, or hold a misspelt name, which would do nothing. */
export function requireOptions(owner: string, options: unknown, known: readonly string[]): void {
  requireThat(typeof options === "object" && options, `${owner}: options`, "an object", options);
  for (const name of Object.keys(options as object)) {
    requireThat(known.includes(name), `${owner}: an option`, `one of ${known.join(", ")}`, name);
  }
}

/** Tells of a set-up that is surely a mistake, but that a program may be running with. */
export function warn(text: string): void {
  console.warn("%s", `msgpipe: ${text}`);
}
