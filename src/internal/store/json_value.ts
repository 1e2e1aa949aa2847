import { Rejected } from "../../core/errors.ts";
import { messageOf } from "../text/show.ts";

/**
 * A `T` that has been through JSON: a `Date`, for one, is then text.
 * @internal
 */
export type AsJson<T> = 0 extends 1 & T ? T
  : T extends { toJSON(): infer Json } ? Json
  : T extends object ? { [Key in keyof T]: AsJson<T[Key]> }
  : T;

/** Throws for what `JSON.stringify` would turn into `null` or `{}` in silence. */
function refuseLoss(name: string, value: unknown): unknown {
  let lost;
  if (typeof value === "number" && !Number.isFinite(value)) lost = `${value}`;
  else if (typeof value === "object" && value !== null && !Array.isArray(value)) {
    const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
    if (kind !== "Object") lost = `of the type ${kind}`;
  }
  if (lost) throw new TypeError(`${name ? JSON.stringify(name) : "it"} is ${lost}`);
  return value;
}

/** The value as JSON text. `what` names it in the `Rejected` for one that JSON cannot hold. */
export function toJson(what: string, value: unknown): string {
  try {
    const text = JSON.stringify(value, refuseLoss);
    if (text !== undefined) return text;
    throw new TypeError(`it is ${value === undefined ? "undefined" : `a ${typeof value}`}`);
  } catch (cause) {
    throw new Rejected(500, `${what} is not JSON: ${messageOf(cause)}`, { cause });
  }
}
