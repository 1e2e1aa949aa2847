/** Fields by path. Only own properties are read, and a write copies what lies on its way. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { peekHeaders, readHeader } from "../../internal/headers.ts";
import { show } from "../../internal/text/show.ts";
import { unknownName } from "../reading/mistakes.ts";
import { text } from "../reading/scalars.ts";
import { into, type Shape } from "../reading/shape.ts";

const MAX_KEYS = 32;
const ROOTS = ["$value", "$subject", "$headers", "$context"];

/** A place in a message. */
export interface Field {
  /** The path, as written. */
  name: string;
  /** The keys from the value to it; none if it is not inside the value. */
  keys?: readonly string[];
  get(msg: MutableMsg): unknown;
}

/** Parses a path such as `customer.name`, `items.0`, `No\. 1` or `$headers.Tenant`. */
export function parseField(name: string): Field {
  const keys = [""];
  for (const [, escaped, plain] of name.matchAll(/\\([.$\\])|(.)/gs)) {
    if (plain === ".") keys.push("");
    else keys[keys.length - 1] += escaped ?? plain;
  }
  if (keys.includes("") || keys.length > MAX_KEYS) {
    const right = `1 to ${MAX_KEYS} keys between dots, with \\. for a dot in a key`;
    throw new TypeError(`a path must be ${right}, not ${show(name)}`);
  }
  if (name[0] !== "$") return { name, keys, get: (msg) => getIn(valueOf(msg), keys) };

  const [root, ...rest] = keys;
  if (root === "$value") return { name, get: (msg) => getIn(valueOf(msg), rest) };
  if (root === "$context") return { name, get: (msg) => getIn(msg.context, rest) };
  if (root === "$subject" && !rest.length) return { name, get: (msg) => msg.subject };
  if (root === "$headers" && rest.length) {
    const header = rest.join(".");
    return { name, get: (msg) => readHeader(peekHeaders(msg), header) };
  }
  throw new TypeError(
    ROOTS.includes(root)
      ? `write $subject alone, and $headers with a header's name, not ${show(name)}`
      : `${unknownName("part of a message", root, ROOTS)} (\\$ starts a key with $)`,
  );
}

export const field: Shape<Field> = into(text, parseField);

/** A field inside the value, which is all that can be written to. */
export const valueField: Shape<Required<Field>> = into(field, (found) => {
  if (found.keys) return found as Required<Field>;
  throw new TypeError(`must be a path inside the value, not ${show(found.name)}`);
});

/** The message's value. A pipeline that has decoded nothing is at fault, not the message. */
export function valueOf({ value }: MutableMsg): unknown {
  if (value !== undefined) return value;
  throw new TypeError("the message has no value; put json, text or decode first");
}

/** The field's value, which must be there. */
export function need(field: Field, msg: MutableMsg): unknown {
  const value = field.get(msg);
  if (value === undefined) throw new Rejected(400, `${field.name} is missing`);
  return value;
}

export function getIn(value: unknown, keys: readonly string[]): unknown {
  for (const key of keys) {
    if (typeof value !== "object" || value === null || !Object.hasOwn(value, key)) return undefined;
    value = (value as Record<string, unknown>)[key];
  }
  return value;
}

/** A copy of `whole` with `part` at the field. `undefined` takes the field away. */
export function setIn(whole: unknown, field: Required<Field>, part: unknown, depth = 0): unknown {
  const { keys, name } = field;
  if (depth === keys.length) return part;
  const key = keys[depth];
  const inner = setIn(getIn(whole, [key]), field, part, depth + 1);
  if (Array.isArray(whole) && /^\d+$/.test(key) && Object.hasOwn(whole, key)) {
    return whole.with(+key, inner ?? null);
  }
  if (Array.isArray(whole) || (whole !== undefined && typeof whole !== "object")) {
    const holder = keys.slice(0, depth).join(".") || "the value";
    throw new Rejected(400, `${name} cannot be set, because ${holder} is ${show(whole)}`);
  }
  // A computed key defines a property, even `__proto__`; an assignment would call its setter.
  const copy = { ...whole, [key]: inner };
  if (inner === undefined) delete copy[key];
  return copy;
}
