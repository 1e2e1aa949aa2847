/** The shapes of single values. A `${NAME}` is filled in here, after parsing, so it stays data. */

import { isRounded } from "../../internal/numbers.ts";
import { MAX_DELAY_MS } from "../../internal/options.ts";
import { show } from "../../internal/text/show.ts";
import { unknownName } from "./mistakes.ts";
import {
  entries,
  into,
  isMap,
  type JsonSchema,
  list,
  type Loading,
  type Shape,
  wrong,
} from "./shape.ts";
import type { Node, Scalar } from "./tree.ts";

const WHOLE_VARIABLE = /^\$\{[A-Za-z_][A-Za-z0-9_]*\}$/;
const VARIABLE_SCHEMA = { $ref: "#/$defs/variable" };

/** What {@linkcode VARIABLE_SCHEMA} refers to. */
export const VARIABLE_DEFINITION: JsonSchema = { type: "string", pattern: WHOLE_VARIABLE.source };

/** Whether the value is a `${NAME}` and nothing else. */
export function isVariable(value: unknown): value is string {
  return typeof value === "string" && WHOLE_VARIABLE.test(value);
}

/** The value that a `${NAME}` stands for. */
export function lookUp(reference: string, node: Node, { vars, mistakes }: Loading): unknown {
  if (!isVariable(reference)) {
    return mistakes.add(node, `${show(reference)} is no \${NAME}; write $\${ for the text \${`);
  }
  const name = reference.slice(2, -1);
  if (Object.hasOwn(vars, name) && vars[name] !== undefined) return vars[name];
  // The message lists no names, because `vars` may be the whole environment.
  const known = Object.keys(vars).filter((key) => vars[key] !== undefined);
  const message = unknownName("variable", name, known).replace(/; [^?]*$/, `; pass it in "vars"`);
  return mistakes.add(node, message);
}

/** Written text with its variables filled in. */
export function fill(written: string, node: Node, loading: Loading): string | undefined {
  let whole = true;
  const filled = written.replace(/\$\$\{|\$\{[^}]*\}?/g, (reference) => {
    if (reference === "$${") return "${";
    const value = lookUp(reference, node, loading);
    if (isRounded(value)) {
      const fix = "pass it as text or as a bigint";
      loading.mistakes.warn(
        node,
        `${reference} is a number beyond 2^53, so it may be rounded; ${fix}`,
      );
    }
    if (["string", "number", "bigint", "boolean"].includes(typeof value)) return `${value}`;
    if (value !== undefined) loading.mistakes.add(node, `${reference} must be text here`);
    whole = false;
    return "";
  });
  return whole ? filled : undefined;
}

/** A scalar as it was typed, so that `007` and `1.10` stay as they are. */
export const written: Shape<string> = {
  schema: { type: ["string", "number", "boolean"] },
  read: (node, loading) =>
    typeof node.value === "object" ? wrong(node, loading, "text") : node.typed ?? `${node.value}`,
};

/** Text, with its variables filled in. */
export const text: Shape<string> = into(
  written,
  (value, loading, node) => fill(value, node, loading),
);

/** Text that passes `test`. */
export function textThat(right: string, test: (text: string) => unknown): Shape<string> {
  return into(text, (value, loading, node) => test(value) ? value : wrong(node, loading, right));
}

/** One of a few words. */
export function oneOf<const W extends string>(kind: string, words: readonly W[]): Shape<W> {
  const word = into(text, (value, loading, node) => {
    if (words.includes(value as W)) return value as W;
    loading.mistakes.add(node, unknownName(kind, `${node.value}`, words));
  });
  return { ...word, schema: { anyOf: [{ enum: words }, VARIABLE_SCHEMA] } };
}

/** A number or a truth value. A variable may also give it as text, as an environment does. */
function literal<T>(
  right: string,
  schema: JsonSchema,
  test: (value: unknown) => boolean,
): Shape<T> {
  return {
    schema: { anyOf: [schema, VARIABLE_SCHEMA] },
    read(node, loading) {
      let value: unknown = node.value;
      if (isVariable(value)) {
        value = lookUp(value, node, loading);
        if (value === undefined) return undefined;
        const plain = /^(?:true|false|-?(?:0|[1-9]\d*)(?:\.\d+)?)$/;
        if (typeof value === "string" && plain.test(value)) value = JSON.parse(value);
      }
      return test(value) ? value as T : wrong(node, loading, right);
    },
  };
}

export const flag: Shape<boolean> = literal(
  "true or false",
  { type: "boolean" },
  (value) => typeof value === "boolean",
);

export const number: Shape<number> = literal("a number", { type: "number" }, Number.isFinite);

/** The integer that is typed at the node, if it is beyond 2^53. */
export function bigIntegerAt({ value, typed = "" }: Node): bigint | undefined {
  if (typeof value !== "number" || Number.isSafeInteger(value)) return undefined;
  const [, digits] = /^(-?[1-9]\d{0,999}|0x[\da-f]+|0o[0-7]+)(?:\.0+)?$/i.exec(typed) ?? [];
  return digits ? BigInt(digits) : undefined;
}

/** Whether an integer beyond 2^53 is typed anywhere in the node. */
export function holdsBigInteger(node: Node): boolean {
  const { value } = node;
  if (typeof value !== "object" || value === null) return bigIntegerAt(node) !== undefined;
  return [...value.values()].some(holdsBigInteger);
}

/** A number, or a bigint for an integer beyond 2^53. */
export const exactNumber: Shape<number | bigint> = {
  schema: number.schema,
  read(node, loading) {
    const given = isVariable(node.value) ? loading.vars[node.value.slice(2, -1)] : undefined;
    const isText = typeof given === "string" || typeof given === "bigint";
    const typed = isText ? { ...node, value: Number(given), typed: `${given}` } : node;
    return bigIntegerAt(typed) ?? number.read(node, loading);
  },
};

export function count(minimum = 1): Shape<number> {
  return literal(
    `a whole number, ${minimum} or more`,
    { type: "integer", minimum },
    (value) => Number.isSafeInteger(value) && value as number >= minimum,
  );
}

export function delay(minimum = 1): Shape<number> {
  return literal(
    `milliseconds from ${minimum} to ${MAX_DELAY_MS}`,
    { type: "number", minimum, maximum: MAX_DELAY_MS },
    (value) => typeof value === "number" && value >= minimum && value <= MAX_DELAY_MS,
  );
}

/** A value that must come from `vars`, such as a codec or a key. */
export function provided<T>(what: string): Shape<T> {
  return {
    schema: VARIABLE_SCHEMA,
    read: (node, loading) =>
      isVariable(node.value)
        ? lookUp(node.value, node, loading) as T
        : loading.mistakes.add(node, `must be a \${NAME} that stands for ${what} in "vars"`),
  };
}

/** A scalar of any type. A number that would not come out as it was typed is refused. */
export const scalar: Shape<Scalar> = {
  schema: { type: ["string", "number", "boolean", "null"] },
  read(node, loading) {
    const { value, typed = "" } = node;
    if (typeof value === "string") return fill(value, node, loading);
    if (value !== null && typeof value === "object") return wrong(node, loading, "a single value");
    if (typeof value !== "number") return value;
    const unsafe = /^[-+]?\d+$/.test(typed) && !Number.isSafeInteger(value);
    if (Number.isFinite(value) && !unsafe && !/^\+|^-?0\d/.test(typed)) return value;
    loading.mistakes.add(node, `${typed || value} would not survive as a number; put it in quotes`);
  },
};

/** Lists and maps of what `readScalar` reads. A variable that stands alone keeps its type. */
function dataOf(readScalar: Shape<unknown>["read"]): Shape<unknown> {
  const shape: Shape<unknown> = {
    schema: {},
    read(node, loading) {
      if (isVariable(node.value)) return lookUp(node.value, node, loading);
      if (Array.isArray(node.value)) return list(shape, 0).read(node, loading);
      if (!isMap(node.value)) return readScalar(node, loading);
      return into(entries(text, shape, 0), objectOf).read(node, loading);
    },
  };
  return shape;
}

/** Any data. An integer beyond 2^53 is a mistake. */
export const data: Shape<unknown> = dataOf(scalar.read);

/** Any data, with a bigint for each integer beyond 2^53. */
export const exactData: Shape<unknown> = dataOf((node, loading) =>
  bigIntegerAt(node) ?? scalar.read(node, loading)
);

function objectOf(pairs: [string, unknown][]): Record<string, unknown> {
  const object = Object.fromEntries(pairs);
  if (typeof object.then !== "function") return object;
  throw new TypeError(`a function under "then" would pass for a promise; use another key`);
}
