/** Turns a description, given as text, bytes or data, into a tree with line numbers. */

import type * as Yaml from "yaml";
import { isBytes } from "../../internal/text/bytes.ts";
import { decodeChunks } from "../../internal/text/decode.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { peer } from "../peer.ts";
import type { Mistakes, Place } from "./mistakes.ts";

/** The most characters of text, or bytes. */
const MAX_LENGTH = 256 * 1024;
/** The most values, with every alias expanded. */
const MAX_NODES = 20_000;
/** The most characters in all keys and values, with every alias expanded. */
const MAX_EXPANDED = 4 * MAX_LENGTH;
/** The most lists and maps around a value. */
const MAX_DEPTH = 64;

export type Scalar = string | number | boolean | null;

export interface Node extends Place {
  value: Scalar | Node[] | Map<string, Node>;
  /** A number or a truth value as it was typed, such as `007` or `1.10`. */
  typed?: string | undefined;
  /** For text in a file: the line of the character at this index. */
  lineAt?: ((index: number) => number) | undefined;
}

/** The tree of YAML or JSON text, of its bytes, or of plain data. */
export async function treeOf(source: unknown, mistakes: Mistakes): Promise<Node> {
  let nodes = 0;
  let characters = 0;
  function admit(place: Place, depth: number, text?: unknown): void {
    const at = { ...place, path: "" };
    if (depth > MAX_DEPTH) {
      mistakes.stop(at, `nested more than ${MAX_DEPTH} deep, or inside itself`);
    }
    if (++nodes > MAX_NODES) {
      mistakes.stop(at, `more than ${MAX_NODES} values, with aliases expanded`);
    }
    if (typeof text === "string" && (characters += text.length) > MAX_EXPANDED) {
      mistakes.stop(at, `more than ${MAX_EXPANDED} characters, with aliases expanded`);
    }
  }
  if (typeof source !== "string" && !isBytes(source)) {
    return fromData(source, { path: "" }, 0, mistakes, admit);
  }
  if (source.length > MAX_LENGTH) {
    mistakes.stop({ path: "" }, `the text is ${source.length} long; the limit is ${MAX_LENGTH}`);
  }
  let text = "";
  try {
    for await (const piece of decodeChunks([source], "save it as UTF-8")) text += piece;
  } catch (error) {
    mistakes.stop({ line: text.split(/\r\n?|\n/).length, path: "" }, messageOf(error));
  }
  const yaml = await peer("yaml", "load a pipeline from text", import("yaml"));
  return fromText(yaml, text.replace(/\r\n?/g, "\n"), mistakes, admit);
}

type Admit = (place: Place, depth: number, text?: unknown) => void;

function pathTo(parent: Place, key: string | number): string {
  if (typeof key === "number") return `${parent.path}[${key}]`;
  const name = /^[\w$-]{1,40}$/.test(key) ? key : show(key);
  return parent.path ? `${parent.path}.${name}` : name;
}

function fromData(data: unknown, at: Place, depth: number, mistakes: Mistakes, admit: Admit): Node {
  admit(at, depth, data);
  const child = (value: unknown, key: string | number) =>
    fromData(value, { path: pathTo(at, key) }, depth + 1, mistakes, admit);
  if (data === null || ["string", "number", "boolean"].includes(typeof data)) {
    return { ...at, value: data as Scalar };
  }
  if (Array.isArray(data)) return { ...at, value: Array.from(data, child) };
  if (Object.prototype.toString.call(data) !== "[object Object]") {
    mistakes.add(at, `must be plain data, not ${show(data)}; pass objects in "vars" or "steps"`);
    return { ...at, value: null };
  }
  const entries = Object.entries(data as object).filter(([, value]) => value !== undefined);
  return { ...at, value: new Map(entries.map(([key, value]) => [key, child(value, key)])) };
}

/** The likely fix for a line that is not valid YAML. */
function hintFor(line: string): string {
  if (/^\s*(?:>|\*\S*):/.test(line)) return "; put a pattern that starts with > or * in quotes";
  return /\$\{|\{\{/.test(line) ? "; put text that holds ${…} or {{…}} in quotes" : "";
}

/** What looks like a space, or like nothing, and is text to YAML. Web pages and chats paste it in. */
const FALSE_SPACE = /[^\S \t\n]|[\u200b\u2060]/;

function describeFalseSpace(char: string): string {
  const code = `U+${char.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0")}`;
  const name = "\u00a0\u2007\u202f".includes(char) ? "a no-break space" : "an invisible character";
  return `${name} (${code}), which YAML does not take for a space`;
}

/** Where a character of a scalar's value stands in the file. YAML changes only its white space. */
function offsetOf(scalar: Yaml.Scalar.Parsed, text: string, index: number): number {
  const [start, end] = scalar.range;
  const first = scalar.type?.startsWith("BLOCK") ? text.indexOf("\n", start) : start;
  const visible = scalar.type === "QUOTE_DOUBLE"
    ? /\\\S|[^\s\\]/g
    : scalar.type === "QUOTE_SINGLE"
    ? /''|\S/g
    : /\S/g;
  const from = scalar.type?.startsWith("QUOTE") ? first + 1 : first;
  const written = [...text.slice(from, end).matchAll(visible)];
  const count = scalar.source.slice(0, index + 1).replace(/\s/g, "").length;
  const match = written[Math.max(count - 1, 0)] ?? written.at(-1);
  return match ? from + match.index : start;
}

function fromText(yaml: typeof Yaml, text: string, mistakes: Mistakes, admit: Admit): Node {
  for (const [index, line] of text.split("\n").entries()) {
    const [char] = FALSE_SPACE.exec(line) ?? [];
    if (char) mistakes.hints.set(index + 1, `; this line has ${describeFalseSpace(char)}`);
  }
  const lineCounter = new yaml.LineCounter();
  const lineAt = (offset: number) => lineCounter.linePos(offset).line;
  // Repeated keys and aliases are handled below: the library takes quadratic time over both.
  const document = yaml.parseDocument(text, {
    lineCounter,
    schema: "core",
    resolveKnownTags: false,
    uniqueKeys: false,
    prettyErrors: false,
  });
  for (const { pos, code, message } of [...document.errors, ...document.warnings]) {
    const line = lineAt(pos[0]);
    mistakes.add(
      { line, path: "" },
      code === "MULTIPLE_DOCS"
        ? "a second document starts here; a file holds one pipeline"
        : code === "RESOURCE_EXHAUSTION"
        ? `nested more than ${MAX_DEPTH} deep`
        : message + hintFor(text.split("\n", line).at(-1)!),
    );
  }
  if (document.errors.length) mistakes.throwIfAny();

  const anchors = new Map<string, Yaml.ParsedNode>();
  /** The target of each alias when it was first read. A later anchor may reuse the name. */
  const targets = new Map<Yaml.Alias, Yaml.ParsedNode | undefined>();

  function convert(node: Yaml.ParsedNode | null, at: Place, depth: number, copy = false): Node {
    admit(at, depth, yaml.isScalar(node) && node.source);
    if (yaml.isAlias(node)) {
      if (!targets.has(node)) targets.set(node, anchors.get(node.source));
      const target = targets.get(node);
      if (target) return convert(target, at, depth, true);
      mistakes.add(at, `no anchor &${node.source} stands above; put text like this in quotes`);
      return { ...at, value: null };
    }
    if (node?.anchor && !copy) anchors.set(node.anchor, node);
    if (!node || yaml.isScalar(node)) {
      const value = (node?.value ?? null) as Scalar;
      if (!node || typeof value !== "string") return { ...at, value, typed: node?.source };
      return { ...at, value, lineAt: (index) => lineAt(offsetOf(node, text, index)) };
    }
    const child = (inner: Yaml.ParsedNode | null, key: string | number, from = inner) => {
      const [offset] = (from ?? node).range;
      const place = { line: lineAt(offset), offset, path: pathTo(at, key) };
      return convert(inner, place, depth + 1, copy);
    };
    if (yaml.isSeq(node)) return { ...at, value: node.items.map((item, i) => child(item, i)) };

    const own = new Map<string, Node>();
    const merged = new Map<string, Node>();
    for (const pair of node.items) {
      const key = convert(pair.key, at, depth + 1, copy);
      if (key.value !== null && typeof key.value === "object") {
        mistakes.add(at, "a key must be text; put text that starts with {{ in quotes");
        continue;
      }
      const name = key.typed ?? `${key.value}`;
      const entry = child(pair.value, name, pair.key);
      // In `{ a: 1 }` with such a space, all of `a: 1` is a key, and its value is empty.
      const [char] = pair.value ? [] : FALSE_SPACE.exec(name) ?? [];
      if (char) mistakes.warn(entry, `has no value, and holds ${describeFalseSpace(char)}`);
      if (name === "<<" && (pair.key as Yaml.Scalar).type === "PLAIN") {
        for (const { value } of Array.isArray(entry.value) ? entry.value.toReversed() : [entry]) {
          if (value instanceof Map) value.forEach((inner, name) => merged.set(name, inner));
          else mistakes.add(entry, "only maps can be merged");
        }
      } else if (own.has(name)) mistakes.add(entry, `also given on line ${own.get(name)!.line}`);
      else own.set(name, entry);
    }
    return { ...at, value: new Map([...merged, ...own]) };
  }
  return convert(
    document.contents,
    { line: lineAt(document.contents?.range[0] ?? 0), path: "" },
    0,
  );
}
