/** Text with `{{path}}` in it, which each message fills in. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { showMade } from "../../internal/headers.ts";
import { isRounded } from "../../internal/numbers.ts";
import { isSubject } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { exactData, fill, isVariable, text, written } from "../reading/scalars.ts";
import { entries, into, isMap, list, type Shape, wrong } from "../reading/shape.ts";
import { type Field, need, parseField } from "./field.ts";

/** Makes something from a message. It has the form of a step's callback. */
export type Maker<T> = (value: unknown, msg: MutableMsg) => T;

type Part = string | Field;

/** Splits a template into text and fields. Variables come second, so their text names no field. */
export const parts: Shape<Part[]> = into(written, (source, loading, node) => {
  const found = source.split(/(\\\{\{|\{\{[^{}]*\}\}|\{\{)/).map((piece, index) => {
    if (index % 2 === 0) return fill(piece, node, loading);
    if (piece === "\\{{") return "{{";
    if (piece === "{{") throw new TypeError("{{ needs a path and }}; write \\{{ for the text {{");
    return parseField(piece.slice(2, -2).trim(), loading);
  });
  return found.includes(undefined) ? undefined : found.filter((part) => part !== "") as Part[];
});

export function isFixed(parts: Part[]): boolean {
  return parts.every((part) => typeof part === "string");
}

/** The field as text. */
export function textOf(field: Field, msg: MutableMsg): string {
  const value = need(field, msg);
  if (isRounded(value)) {
    const fix = "send it as text, or as an integer with no exponent";
    throw new Rejected(400, `${field.name} must be below 2^53 to keep its digits; ${fix}`);
  }
  if (typeof value !== "object") return `${value}`;
  throw new Rejected(400, `${field.name} must be text or a number, not ${show(value)}`);
}

/** The field as one token of a subject. Only `$subject` may be several tokens. */
function tokenOf(field: Field, msg: MutableMsg): string {
  const token = textOf(field, msg);
  if (field.name === "$subject" || /^[^.*>\s]+$/.test(token)) return token;
  const right = "one token of a subject, with no dot, space or wildcard";
  throw new Rejected(400, `${field.name} must be ${right}, not ${showMade(token, msg)}`);
}

/** The field in a header. A failure's text may have line breaks, which become spaces. */
function headerTextOf(field: Field, msg: MutableMsg): string {
  const text = textOf(field, msg);
  return field.name === "$context.error" ? text.replace(/[\r\n]+/g, " ") : text;
}

/** The field as a part of an id. If it could be empty, unrelated messages would be duplicates. */
function idOf(field: Field, msg: MutableMsg): string {
  const id = textOf(field, msg);
  if (id.trim()) return id;
  throw new Rejected(400, `${field.name} is empty, but is needed to tell messages apart`);
}

export function joined(parts: Part[], render = textOf): Maker<string> {
  return (_, msg) => {
    let whole = "";
    for (const part of parts) whole += typeof part === "string" ? part : render(part, msg);
    return whole;
  };
}

/** The template with `x` for each field, so that its fixed text can be checked when loading. */
function sampleOf(parts: Part[]): string {
  return parts.map((part) => typeof part === "string" ? part : "x").join("");
}

function checked(
  right: string,
  test: (sample: string) => boolean,
  render = textOf,
): Shape<string | Maker<string>> {
  return into(parts, (found, loading, node) => {
    if (!test(sampleOf(found))) return wrong(node, loading, right);
    return isFixed(found) ? sampleOf(found) : joined(found, render);
  });
}

export const subject: Shape<string | Maker<string>> = checked(
  "a subject with no space, empty token or wildcard",
  isSubject,
  tokenOf,
);

export const headerValue: Shape<string | Maker<string>> = checked(
  "text with no line break",
  (sample) => !/[\r\n]/.test(sample),
  headerTextOf,
);

/** An id or a key. A fixed one would make every message a duplicate of the first. */
export const identity: Shape<Maker<string>> = into(
  parts,
  (found, loading, node) =>
    isFixed(found)
      ? wrong(node, loading, `text with a field in it, as in "{{id}}"`)
      : joined(found, idOf),
);

/** Any data, with fields in its text. A field that stands alone keeps its type. */
export const madeData: Shape<Maker<unknown>> = {
  schema: {},
  read(node, loading) {
    const { value } = node;
    let shape: Shape<Maker<unknown>> = into(exactData, (fixed) => () => fixed);
    if (Array.isArray(value)) {
      shape = into(list(madeData, 0), (items) => (_, msg) => items.map((make) => make(_, msg)));
    } else if (isMap(value)) {
      shape = into(
        entries(text, madeData, 0),
        (pairs) => (_, msg) => Object.fromEntries(pairs.map(([key, make]) => [key, make(_, msg)])),
      );
    } else if (typeof value === "string" && !isVariable(value)) {
      shape = into(parts, (found): Maker<unknown> => {
        const [first] = found;
        const alone = found.length === 1 && typeof first !== "string";
        return alone ? (_, msg) => need(first, msg) : joined(found);
      });
    }
    return shape.read(node, loading);
  },
};
