/** The steps that reshape a value by its fields. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { defineStep } from "../../internal/define_step.ts";
import { show } from "../../internal/text/show.ts";
import { conversion } from "../fields/conversion.ts";
import { type Field, getIn, setIn, valueField, valueOf } from "../fields/field.ts";
import { madeData } from "../fields/template.ts";
import { entries, into, oneOrMore, type Shape } from "../reading/shape.ts";

function reshaping(
  name: string,
  fields: Field[],
  change: (value: unknown, msg: MutableMsg) => unknown,
): Step {
  return defineStep(name, (msg) => {
    const value = valueOf(msg);
    if (typeof value !== "object" || value === null) {
      throw new Rejected(400, `the value must be an object, not ${show(value)}`);
    }
    msg.value = change(value, msg);
    return msg;
  }, { detail: fields.map(({ name }) => name).join(", ") });
}

/** A copy of `onto` with what `from` has at the keys. A list stays one, with `null` in its gaps. */
function graft(from: unknown, onto: unknown, keys: readonly string[]): unknown {
  if (keys.length === 0 || from === onto) return from;
  const [key, ...rest] = keys;
  const inner = graft(getIn(from, [key]), getIn(onto, [key]), rest);
  if (!Array.isArray(from) || key === "length") return { ...onto as object, [key]: inner };
  const old = Array.isArray(onto) ? onto : [];
  const length = Math.max(old.length, +key + 1);
  return Array.from({ length }, (_, i) => i === +key ? inner : old[i] ?? null);
}

export const pick: Shape<Step> = into(
  oneOrMore(valueField),
  (fields) =>
    reshaping("pick", fields, (value) => {
      let picked: unknown = {};
      for (const field of fields) {
        if (getIn(value, field.keys) !== undefined) picked = graft(value, picked, field.keys);
      }
      return picked;
    }),
);

export const rename: Shape<Step> = into(
  entries(valueField, valueField),
  (pairs) =>
    reshaping("rename", pairs.map(([from]) => from), (value) => {
      // All leave before any arrives, so that two fields can swap.
      const moves = pairs.map(([from, to]) => ({ from, to, part: getIn(value, from.keys) }))
        .filter(({ part }) => part !== undefined);
      for (const { from } of moves) {
        if (getIn(value, from.keys) !== undefined) value = setIn(value, from, undefined);
      }
      for (const { from, to, part } of moves) {
        if ((getIn(value, to.keys) ?? null) !== null) {
          throw new Rejected(400, `${from.name} cannot become ${to.name}, which is there already`);
        }
        value = setIn(value, to, part);
      }
      return value;
    }),
);

export const set: Shape<Step> = into(
  entries(valueField, madeData),
  (pairs) =>
    reshaping("set", pairs.map(([field]) => field), (value, msg) => {
      for (const [field, make] of pairs) value = setIn(value, field, make(msg.value, msg));
      return value;
    }),
);

export const convert: Shape<Step> = into(
  entries(valueField, conversion),
  (pairs) =>
    reshaping("convert", pairs.map(([field]) => field), (value) => {
      for (const [field, converted] of pairs) {
        const old = getIn(value, field.keys);
        if (old === undefined || old === null) continue;
        const refuse = (right: string): never => {
          throw new Rejected(400, `${field.name} is ${show(old)}, but must be ${right}`);
        };
        if (typeof old === "object") refuse("a single value");
        value = setIn(value, field, converted(old as string, refuse));
      }
      return value;
    }),
);
