/** The steps that reshape a value by its fields. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { defineStep } from "../../internal/define_step.ts";
import { setExact } from "../big_integers/digits.ts";
import { conversion } from "../conversions/conversion.ts";
import { refuser } from "../conversions/refusal.ts";
import { type Field, targetsIn, type ValueField, valueField } from "../fields/field.ts";
import {
  Draft,
  getIn,
  type Keys,
  type Match,
  pathOf,
  put,
  splitBrackets,
} from "../fields/paths.ts";
import { madeData } from "../fields/template.ts";
import { objectOf } from "../fields/value.ts";
import { holdsBigInteger } from "../reading/scalars.ts";
import { entries, into, oneOrMore, type Shape } from "../reading/shape.ts";

function reshaping(
  name: string,
  fields: Field[],
  change: (draft: Draft, msg: MutableMsg) => void,
  addsBigIntegers = false,
): Step {
  return defineStep(name, (msg) => {
    const draft = new Draft(objectOf(msg));
    change(draft, msg);
    setExact(msg, draft.value, addsBigIntegers);
    return msg;
  }, { detail: fields.map(({ name }) => name).join(", ") });
}

/** Adds to `onto` what `from` has at the keys. A list stays a list, with `null` in its gaps. */
function copyField(from: unknown, onto: unknown, keys: Keys): unknown {
  if (keys.length === 0 || from === onto) return from;
  const [key, ...rest] = keys;
  const inner = copyField(getIn(from, [key]), getIn(onto, [key]), rest);
  let holder: object;
  if (Array.isArray(from) && key !== "length") {
    const list = holder = Array.isArray(onto) ? onto : [];
    while (list.length < +key) list.push(null);
  } else holder = Array.isArray(onto) ? { ...onto } : onto ?? {};
  put(holder, key, inner);
  return holder;
}

export const pick: Shape<Step> = into(
  oneOrMore(valueField),
  (fields) =>
    reshaping("pick", fields, (draft) => {
      const { value } = draft;
      let picked: unknown = {};
      for (const field of fields) {
        const matches = field.matchesIn(value);
        for (const { keys } of matches) picked = copyField(value, picked, keys);
        const empty = matches.length ? undefined : emptyListOf(value, field);
        if (empty) picked = copyField(value, picked, empty);
      }
      draft.value = picked;
    }),
);

/** The keys of the list before the field's first `*`, if that list is empty. `pick` keeps it. */
function emptyListOf(value: unknown, field: ValueField): Keys | undefined {
  const keys = field.keys.flatMap(splitBrackets);
  if (!keys.includes("*")) return undefined;
  const before = keys.slice(0, keys.indexOf("*"));
  const list = getIn(value, before);
  return Array.isArray(list) && !list.length ? before : undefined;
}

/** Where a renamed field goes. Each `*` of the new path stands for what the old path's did. */
function destinationOf(match: Match, to: ValueField, value: unknown): Keys {
  const stars = [...match.stars];
  const keys = stars.length
    ? to.keys.flatMap(splitBrackets).map((key) => key === "*" ? stars.shift() ?? key : key)
    : to.keys;
  const targets = targetsIn(value, { ...to, keys });
  if (targets.length === 1 && !stars.length) return targets[0];
  const why = "both paths must have the same number of *";
  throw new Rejected(400, `${pathOf(match.keys)} cannot become ${to.name}; ${why}`);
}

export const rename: Shape<Step> = into(
  entries(valueField, valueField),
  (pairs) =>
    reshaping("rename", pairs.map(([from]) => from), (draft) => {
      const { value } = draft;
      const moves = [];
      for (const [from, to] of pairs) {
        for (const match of from.matchesIn(value)) {
          moves.push({ match, to: destinationOf(match, to, value) });
        }
      }
      // All fields are removed before any is written, so that two can swap.
      for (const { match: { keys } } of moves) {
        if (getIn(draft.value, keys) !== undefined) draft.set(keys, undefined);
      }
      for (const { match, to } of moves) {
        if ((getIn(draft.value, to) ?? null) !== null) {
          const move = `${pathOf(match.keys)} cannot become ${pathOf(to)}`;
          throw new Rejected(400, `${move}, which is there already`);
        }
        draft.set(to, match.value);
      }
    }),
);

export const set: Shape<Step> = into(
  entries(valueField, madeData),
  (pairs, _, node) =>
    reshaping("set", pairs.map(([field]) => field), (draft, msg) => {
      for (const [field, make] of pairs) {
        const part = make(msg.value, msg);
        for (const keys of targetsIn(draft.value, field)) draft.set(keys, part);
      }
    }, holdsBigInteger(node)),
);

export const convert: Shape<Step> = into(
  entries(valueField, conversion),
  (pairs) =>
    reshaping("convert", pairs.map(([field]) => field), (draft) => {
      for (const [field, converted] of pairs) {
        for (const match of field.matchesIn(draft.value)) {
          const { keys, value } = match;
          if (value === null) continue;
          const refuse = refuser(match, draft.value);
          if (Array.isArray(value)) refuse(`a single value; for each item, write ${field.name}.*`);
          if (typeof value === "object") refuse("a single value");
          draft.set(keys, converted(value as string, refuse));
        }
      }
    }),
);
