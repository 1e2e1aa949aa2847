/** A shape reads one part of a description, and also gives that part's JSON Schema. */

import type { Step } from "../../core/run_steps.ts";
import type { Connection } from "../../internal/connection.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import type { NearMisses } from "../fields/near_miss.ts";
import type { Patterns } from "../patterns/patterns.ts";
import { ConfigError, type Mistakes, unknownName } from "./mistakes.ts";
import type { Node } from "./tree.ts";
import type { ValueFlow } from "./value_flow.ts";

export type JsonSchema = Record<string, unknown>;

/** The state of one call of `loadPipeline`. */
export interface Loading {
  mistakes: Mistakes;
  nearMisses: NearMisses;
  patterns: Patterns;
  valueFlow: ValueFlow;
  nc: Connection | undefined;
  vars: Readonly<Record<string, unknown>>;
  /** The user's own steps. */
  own: ReadonlyMap<string, Shape<Step>>;
  /** Counts a step against the limits while `build` makes it. */
  counted(node: Node, build: () => Read<Step>): Read<Step>;
  /** The named pipeline. */
  use(name: string, node: Node): Read<Step>;
}

/** What a shape has read. It is `undefined` if the shape reported a mistake. */
export type Read<T> = T | undefined | Promise<T | undefined>;

export interface Shape<T> {
  schema: JsonSchema;
  read(node: Node, loading: Loading): Read<T>;
}

type Shapes = Record<string, Shape<unknown>>;
type ValuesOf<S extends Shapes> = { [Key in keyof S]: S[Key] extends Shape<infer T> ? T : never };

/** Reports a wrong value. It shows what was written, never a variable's value. */
export function wrong(node: Node, { mistakes }: Loading, right: string): undefined {
  const { value, typed } = node;
  let found = value === null ? "empty" : typed ?? show(value);
  if (value instanceof Map) found = value.size ? "a map" : "an empty map";
  if (Array.isArray(value)) found = value.length ? "a list" : "an empty list";
  return mistakes.add(node, `must be ${right}, not ${found}`);
}

/** Reads with `shape`, then passes the result to `make`. What `make` throws becomes a mistake. */
export function into<T, R>(
  shape: Shape<T>,
  make: (value: T, loading: Loading, node: Node) => Read<R>,
  schema: JsonSchema = {},
): Shape<R> {
  return {
    schema: { ...shape.schema, ...schema },
    async read(node, loading) {
      const before = loading.mistakes.count;
      const value = await shape.read(node, loading);
      if (value === undefined || loading.mistakes.count > before) return undefined;
      try {
        return await make(value, loading, node);
      } catch (error) {
        if (error instanceof ConfigError) throw error;
        return loading.mistakes.add(node, messageOf(error));
      }
    },
  };
}

/** A recursive shape. Its schema is a reference into `$defs`. */
export function named<T>(name: string, shape: () => Shape<T>): Shape<T> {
  return { schema: { $ref: `#/$defs/${name}` }, read: (...args) => shape().read(...args) };
}

/** `first` for the nodes that `test` takes, and `second` for all others. */
export function either<A, B>(
  test: (value: Node["value"]) => boolean,
  first: Shape<A>,
  second: Shape<B>,
): Shape<A | B> {
  return {
    schema: { anyOf: [first.schema, second.schema] },
    read: (node, loading) => (test(node.value) ? first : second).read(node, loading),
  };
}

export const isMap = (value: unknown): value is Map<string, Node> => value instanceof Map;

export function list<T>(item: Shape<T>, least = 1): Shape<T[]> {
  return {
    schema: { type: "array", items: item.schema, minItems: least },
    async read(node, loading) {
      if (!Array.isArray(node.value) || node.value.length < least) {
        return wrong(node, loading, least ? "a list of one or more" : "a list");
      }
      const items = [];
      for (const inner of node.value) items.push(await item.read(inner, loading));
      return items.includes(undefined) ? undefined : items as T[];
    },
  };
}

/** One item, or a list of them. */
export function oneOrMore<T>(item: Shape<T>): Shape<T[]> {
  return either(Array.isArray, list(item), into(item, (one) => [one]));
}

/** A map whose keys the user chooses. */
export function entries<K, V>(key: Shape<K>, value: Shape<V>, least = 1): Shape<[K, V][]> {
  return {
    schema: { type: "object", additionalProperties: value.schema, minProperties: least },
    async read(node, loading) {
      if (!isMap(node.value) || node.value.size < least) {
        return wrong(node, loading, least ? "a map with one entry or more" : "a map");
      }
      const pairs = [];
      const seen = new Map<unknown, string>();
      for (const [name, inner] of node.value) {
        const read = await key.read({ ...inner, value: name, typed: undefined }, loading);
        if (typeof read === "string" && seen.has(read)) {
          loading.mistakes.add(inner, `is ${show(seen.get(read))} again, with variables filled in`);
        }
        seen.set(read, name);
        pairs.push([read, await value.read(inner, loading)]);
      }
      return pairs.some((pair) => pair.includes(undefined)) ? undefined : pairs as [K, V][];
    },
  };
}

/** A map of known keys. An empty value counts as an empty map. */
export function options<R extends Shapes, O extends Shapes>(
  required: R,
  optional: O,
  kind = "option",
): Shape<ValuesOf<R> & Partial<ValuesOf<O>>> {
  const shapes = new Map(Object.entries({ ...required, ...optional }));
  const needed = Object.keys(required);
  const names = [...shapes.keys()];
  return {
    schema: {
      type: needed.length ? "object" : ["object", "null"],
      properties: Object.fromEntries([...shapes].map(([name, { schema }]) => [name, schema])),
      ...needed.length ? { required: needed } : {},
      additionalProperties: false,
    },
    async read(node, loading) {
      const given = node.value ?? new Map<string, Node>();
      const { mistakes } = loading;
      if (!names.length && !(isMap(given) && !given.size)) {
        return mistakes.add(node, "takes no options");
      }
      if (!isMap(given)) return wrong(node, loading, `a map of ${names.join(", ")}`);
      const values: Record<string, unknown> = {};
      let said = "";
      for (const [name, inner] of given) {
        if (shapes.has(name)) values[name] = await shapes.get(name)!.read(inner, loading);
        else {
          const message = unknownName(kind, name, names);
          mistakes.add(inner, message);
          said += message;
        }
      }
      for (const name of needed) {
        // A misspelt name is one mistake, not two.
        if (!given.has(name) && !said.includes(`"${name}"?`)) mistakes.add(node, `needs "${name}"`);
      }
      const whole = needed.every((name) => name in values) &&
        !Object.values(values).includes(undefined);
      return whole ? values as ValuesOf<R> & Partial<ValuesOf<O>> : undefined;
    },
  };
}

/** Options whose one required value may also stand alone, as in `publish: orders.new`. */
export function shorthand<K extends string, T, O extends Shapes>(
  key: K,
  main: Shape<T>,
  optional: O,
): Shape<Record<K, T> & Partial<ValuesOf<O>>> {
  const long = options({ [key]: main }, optional);
  return either(isMap, long, into(main, (value) => ({ [key]: value }))) as Shape<never>;
}

/** A name alone, or a map from one name to its options. Names in `more` take precedence. */
export function choice<T>(
  kind: string,
  shapes: Record<string, Shape<T>>,
  more: (loading: Loading) => ReadonlyMap<string, Shape<T>> = () => new Map(),
): Shape<T> {
  const all = Object.entries(shapes);
  return {
    schema: {
      anyOf: [{ enum: all.filter(([, { schema }]) => takesNull(schema)).map(([name]) => name) }, {
        type: "object",
        properties: Object.fromEntries(all.map(([name, { schema }]) => [name, schema])),
        additionalProperties: false,
        minProperties: 1,
        maxProperties: 1,
      }],
    },
    async read(node, loading) {
      const { value } = node;
      const given = typeof value === "string"
        ? new Map([[value, { ...node, value: null }]])
        : value;
      if (!isMap(given) || !given.size) {
        return wrong(node, loading, `the name of a ${kind}, or a map from one to its options`);
      }
      const [[name, inner], second] = given;
      if (second) {
        const fix = `indent it under ${show(name)}, or make it a ${kind} of its own`;
        return loading.mistakes.add(second[1], `stands beside ${show(name)}; ${fix}`);
      }
      const own = more(loading);
      const shape = own.get(name) ?? (Object.hasOwn(shapes, name) ? shapes[name] : undefined);
      if (shape) return await shape.read(inner, loading);
      loading.mistakes.add(node, unknownName(kind, name, [...own.keys(), ...Object.keys(shapes)]));
    },
  };
}

function takesNull({ type, anyOf = [] }: JsonSchema): boolean {
  return [type].flat().includes("null") || (anyOf as JsonSchema[]).some(takesNull);
}
