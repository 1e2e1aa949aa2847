/** Finds what each `$ref` of one JSON Schema points to. Nothing is ever fetched. */

import type { Schema } from "@cfworker/json-schema";
import { show } from "../../internal/text/show.ts";
import { fill } from "../reading/scalars.ts";
import { isMap, type Loading, type Read } from "../reading/shape.ts";
import type { Node } from "../reading/tree.ts";
import type { Subschema } from "./validation.ts";

/** The whole schema, or a part with an `$id` of its own. References inside it start from there. */
export interface Resource {
  uri: string;
  node: Node;
}

/** Stands in for the address of a schema that has no `$id`. */
const DEFAULT_URI = "https://schema.invalid/";

/** Collects a schema's parts while they are read, and then links its references to them. */
export class References {
  readonly root: Resource;
  /** Each map that was read as a schema. It has no schema if it has a mistake. */
  readonly #parts = new Map<Node, { schema: Schema | undefined; resource: Resource }>();
  /** The nodes that each `$id` or `$anchor` names. Two may share a name that no `$ref` uses. */
  readonly #named = new Map<string, Set<Node>>();
  /** The nodes that a JSON Pointer leads to or through. */
  readonly #visited = new Set<Node>();

  constructor(node: Node, readonly loading: Loading) {
    this.root = { uri: DEFAULT_URI, node };
    this.#name(DEFAULT_URI, node);
  }

  /** Notes an `$id`, or `#` and an `$anchor`. Returns the resource that the node belongs to. */
  identify(id: string, node: Node, outer: Resource): Resource {
    const { uri, fragment } = resolve(id, outer.uri);
    this.#name(fragment ? `${uri}#${fragment}` : uri, node);
    return fragment || uri === outer.uri ? outer : { uri, node };
  }

  add(node: Node, schema: Schema | undefined, resource: Resource): void {
    this.#parts.set(node, { schema, resource });
  }

  /** What the node was read as, if it has been read. */
  partAt(node: Node): { schema: Schema | undefined } | undefined {
    return this.#parts.get(node);
  }

  isVisited(node: Node): boolean {
    return this.#visited.has(node);
  }

  /** Every part that is not just `true` or `false`, with its node. */
  schemas(): Map<Schema, Node> {
    const nodes = new Map<Schema, Node>();
    for (const [node, { schema }] of this.#parts) if (schema) nodes.set(schema, node);
    return nodes;
  }

  /**
   * The target of each part that has a `$ref`, as `read` gives it. A target outside the standard's
   * keywords, such as OpenAPI's `#/components/schemas/Pet`, is read here for the first time.
   */
  async link(
    read: (node: Node, resource: Resource) => Read<Subschema>,
  ): Promise<Map<Schema, Subschema>> {
    const targets = new Map<Schema, Subschema>();
    // The loop also reaches the parts that `read` adds.
    for (const [node, { schema, resource }] of this.#parts) {
      if (schema?.$ref === undefined) continue;
      const found = this.#find(schema.$ref, resource);
      if (typeof found === "string") {
        const place = childOf(node, "$ref", this.loading)!;
        this.loading.mistakes.add(place, `$ref ${show(schema.$ref)} ${found}`);
        continue;
      }
      const target = await read(found.node, found.resource);
      if (target !== undefined) targets.set(schema, target);
    }
    return targets;
  }

  #name(name: string, node: Node): void {
    this.#named.set(name, (this.#named.get(name) ?? new Set<Node>()).add(node));
  }

  /** Where the reference leads, or what is wrong with it. */
  #find(reference: string, from: Resource): { node: Node; resource: Resource } | string {
    const { uri, fragment } = resolve(reference, from.uri);
    const starts = uri === from.uri ? [from.node] : [...this.#named.get(uri) ?? []];
    const pointedTo = starts.length === 1 && this.#follow(fragment, starts[0]);
    if (pointedTo) return pointedTo;

    const named = [...this.#named.get(`${uri}#${fragment}`) ?? []];
    if (named.length === 1) return { node: named[0], resource: from };
    if (named.length > 1 || starts.length > 1) return "names two parts of this schema; rename one";
    if (starts.length === 1) return "points to nothing in this schema";
    return "points to nothing in this schema, and other files are not fetched; " +
      `copy that schema into "$defs", with its address as its "$id"`;
  }

  /** Follows a JSON Pointer, such as `/$defs/id`. */
  #follow(pointer: string, start: Node): { node: Node; resource: Resource } | undefined {
    const [beforeSlash, ...keys] = pointer.split("/");
    if (beforeSlash) return undefined;
    let node: Node | undefined = start;
    let resource = this.#parts.get(start)?.resource ?? this.root;
    for (const key of keys) {
      node = childOf(node, key.replaceAll("~1", "/").replaceAll("~0", "~"), this.loading);
      if (!node) return undefined;
      this.#visited.add(node);
      resource = this.#parts.get(node)?.resource ?? resource;
    }
    return { node, resource };
  }
}

function childOf({ value }: Node, key: string, loading: Loading): Node | undefined {
  if (Array.isArray(value)) return /^\d+$/.test(key) ? value[Number(key)] : undefined;
  if (!isMap(value)) return undefined;
  // The name of a definition or a property may hold a variable.
  return value.get(key) ??
    [...value].find(([name, inner]) => fill(name, inner, loading) === key)?.[1];
}

/** The absolute address of an `$id` or a `$ref`, and its decoded fragment. */
function resolve(reference: string, base: string): { uri: string; fragment: string } {
  const [address, fragment = ""] = reference.split(/#(.*)/s);
  let uri = address || base;
  try {
    if (address) uri = new URL(address, base).href;
    return { uri, fragment: decodeURIComponent(fragment) };
  } catch {
    // It is no URL, or has a bare `%`. It still matches a name that is written in the same way.
    return { uri, fragment };
  }
}
