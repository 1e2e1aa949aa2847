/** Fields: places in a message, which a file names by their paths. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { peekHeaders, readHeader, requireHeaderName } from "../../internal/headers.ts";
import { show } from "../../internal/text/show.ts";
import { unknownName } from "../reading/mistakes.ts";
import { text } from "../reading/scalars.ts";
import { into, type Loading, type Shape } from "../reading/shape.ts";
import { getIn, isLiteral, type Keys, keysOf, type Match, matchesOf } from "./paths.ts";
import { valueOf } from "./value.ts";

const ROOTS = ["$value", "$subject", "$headers", "$context"];

/** A place in a message. */
export interface Field {
  /** The path, as written. */
  name: string;
  /** The keys from the value to it; none if it is not inside the value. */
  keys?: Keys;
  /** What is there. For a path with `*`, a list of all that it names. */
  get(msg: MutableMsg): unknown;
  /** The same, but a near miss refuses the message. */
  find(msg: MutableMsg): unknown;
  /** What is at each place that the path names, with `undefined` where nothing is. */
  all(msg: MutableMsg): unknown[];
  /** The places in `value` that hold something. A near miss refuses the message. */
  matchesIn?(value: unknown): Match[];
}

/** A field inside the value. */
export type ValueField = Required<Field>;

/** Parses a path such as `customer.name`, `items.*.qty`, `No\. 1` or `$headers.Tenant`. */
export function parseField(name: string, loading: Loading): Field {
  const keys = keysOf(name);
  const [root, ...rest] = keys;
  if (name[0] !== "$" || root === "$value") loading.valueFlow.needsValue();
  if (name[0] !== "$") return inside(name, keys, valueOf, loading);

  if (root === "$value" || root === "$context") {
    const start = root === "$value" ? valueOf : (msg: MutableMsg) => msg.context;
    const { get, find, all } = inside(name, rest, start, loading);
    return { name, get, find, all };
  }
  if (root === "$subject" && !rest.length) return exactly(name, (msg) => msg.subject);
  if (root === "$headers" && rest.length) {
    const header = rest.join(".");
    requireHeaderName("a header's name", header);
    return exactly(name, (msg) => readHeader(peekHeaders(msg), header));
  }
  throw new TypeError(
    ROOTS.includes(root)
      ? `write $subject alone, and $headers with a header's name, not ${show(name)}`
      : `${unknownName("part of a message", root, ROOTS)} (\\$ starts a key with $)`,
  );
}

function exactly(name: string, get: Field["get"]): Field {
  return { name, get, find: get, all: (msg) => [get(msg)] };
}

function inside(name: string, keys: Keys, start: Field["get"], loading: Loading): ValueField {
  const { nearMisses } = loading;
  nearMisses.addPath(keys);
  const literal = isLiteral(keys);

  function placesIn(root: unknown): Match[] {
    return literal ? [{ keys, stars: [], value: getIn(root, keys) }] : matchesOf(root, keys);
  }
  function matchesIn(root: unknown): Match[] {
    const value = literal ? getIn(root, keys) : undefined;
    if (value !== undefined) return [{ keys, stars: [], value }];
    const places = placesIn(root);
    for (const place of places) {
      const meant = place.value === undefined && nearMisses.find(root, place.keys);
      if (meant) throw new Rejected(400, `${name} is missing; did you mean ${meant}?`);
    }
    return places.filter(({ value }) => value !== undefined);
  }
  function get(msg: MutableMsg): unknown {
    if (literal) return getIn(start(msg), keys);
    const places = placesIn(start(msg));
    if (places.length === 1 && !places[0].stars.length) return places[0].value;
    return places.map(({ value }) => value).filter((value) => value !== undefined);
  }
  function all(msg: MutableMsg): unknown[] {
    return literal ? [get(msg)] : placesIn(start(msg)).map(({ value }) => value);
  }
  function find(msg: MutableMsg): unknown {
    const found = get(msg);
    if (found === undefined || !literal) matchesIn(start(msg));
    return found;
  }
  return { name, keys, get, find, all, matchesIn };
}

/** A `{{path}}` that is not escaped. */
export const TEMPLATE = /(?<!\\)\{\{([^{}]+)\}\}/;

export const field: Shape<Field> = into(text, (name, loading) => {
  const [whole, path] = TEMPLATE.exec(name) ?? [];
  if (whole === name) throw new TypeError(`write a path without braces: ${path.trim()}`);
  return parseField(name, loading);
});

/** A field inside the value, which is all that can be written to. */
export const valueField: Shape<ValueField> = into(field, (found) => {
  if (found.keys) return found as ValueField;
  throw new TypeError(`must be a path inside the value, not ${show(found.name)}`);
});

/** The field's value, which must be there. */
export function need(field: Field, msg: MutableMsg): unknown {
  const value = field.find(msg);
  if (value === undefined) throw new Rejected(400, `${field.name} is missing`);
  return value;
}

/** Where to write the field in `value`: one place, or with `*` one for each item of a list. */
export function targetsIn(value: unknown, { keys }: ValueField): Keys[] {
  if (isLiteral(keys)) return [keys];
  // A write may create a key, so in anything but a list `*` is a key like any other.
  const star = keys.indexOf("*");
  if (star >= 0) {
    const holders = matchesOf(value, keys.slice(0, star));
    if (!holders.every((holder) => Array.isArray(holder.value))) {
      return holders.map((holder) => [...holder.keys, ...keys.slice(star)]);
    }
  }
  return matchesOf(value, keys).map((match) => match.keys);
}
