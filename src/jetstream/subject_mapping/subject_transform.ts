/** The server's subject transforms, forwards and backwards. */

import { overlaps } from "../../internal/subjects.ts";
import { partitionOf } from "./partition.ts";

/** A stream's `subject_transform`, or one of a source's. With no `src` it takes every subject. */
export interface Transform {
  src?: string | undefined;
  dest: string;
}

/** A function in a transform's `dest`, such as `{{partition(3,1)}}`. `$1` is `wildcard(1)`. */
export interface TransformCall {
  name: string;
  args: string[];
}

export function callOf(token: string): TransformCall | undefined {
  const spelt = token.replace(/^\$(\d+)$/, "{{wildcard($1)}}");
  const [, name, args] = spelt.match(/^\{\{\s*(\w+)\s*\((.*)\)\s*\}\}$/) ?? [];
  if (!name) return undefined;
  return { name: name.toLowerCase(), args: args.split(",").map((arg) => arg.trim()) };
}

/** The subject after the transform. A token that cannot be foreseen, as of `random()`, is `*`. */
export function applyTransform(transform: Transform | undefined, subject: string): string {
  const src = transform?.src || ">";
  if (!transform?.dest || !overlaps(src, subject)) return subject;
  const [pattern, tokens] = [src.split("."), subject.split(".")];
  const wildcards = tokens.filter((_, at) => pattern[at] === "*");
  return transform.dest.split(".").flatMap((token) => {
    if (token === ">") return tokens.slice(pattern.length - 1);
    const call = callOf(token);
    return call ? evaluate(call, wildcards, subject) : token;
  }).join(".");
}

function evaluate({ name, args }: TransformCall, wildcards: string[], subject: string): string[] {
  const wildcard = (index: string) => wildcards[Number(index) - 1] ?? "";
  if (name === "partition") {
    const key = args.length > 1 ? args.slice(1).map(wildcard).join("") : subject;
    return [`${partitionOf(key, Number(args[0]) || 1)}`];
  }
  const [text, size] = [wildcard(args[0]), Number(args[1])];
  const cutAt = (at: number) =>
    at > 0 && at < text.length ? [text.slice(0, at), text.slice(at)] : [text];
  const slices = (part: string) => part.match(new RegExp(`.{1,${size}}`, "g")) ?? [];
  const odd = text.length % size;
  switch (name) {
    case "wildcard":
      return [text];
    case "split":
      return text.split(args[1]).filter(Boolean);
    case "splitfromleft":
      return cutAt(size);
    case "splitfromright":
      return cutAt(text.length - size);
    case "slicefromleft":
      return slices(text);
    case "slicefromright":
      return [...slices(text.slice(0, odd)), ...slices(text.slice(odd))];
    case "left":
      return [text.slice(0, size)];
    case "right":
      return [text.slice(-size)];
    default:
      return ["*"];
  }
}

/** The subject that the transform made this one of, or `undefined` if that cannot be told. */
export function undoTransform(
  transform: Transform | undefined,
  subject: string,
): string | undefined {
  if (!transform?.dest) return undefined;
  const tokens = subject.split(".");
  const dest = transform.dest.split(".");
  const isCut = (token: string) => /^(?:split|slice)/.test(callOf(token)?.name ?? "");
  // With two parts of unknown length, the border between them is unknown too.
  if (dest.filter((token) => token === ">" || isCut(token)).length > 1) return undefined;
  const spare = tokens.length - dest.length;

  const wildcards: string[] = [];
  let rest: string | undefined;
  for (const token of dest) {
    const taken = tokens.splice(0, token === ">" || isCut(token) ? 1 + spare : 1);
    const call = callOf(token);
    if (token === ">") rest = taken.join(".");
    else if (!call && token !== taken[0]) return undefined;
    else if (call && (call.name === "wildcard" || isCut(token))) {
      wildcards[Number(call.args[0]) - 1] = taken.join(call.name === "split" ? call.args[1] : "");
    }
  }
  let next = 0;
  const original = (transform.src || ">").split(".")
    .map((token) => token === ">" ? rest : token === "*" ? wildcards[next++] : token);
  return tokens.length === 0 && original.every(Boolean) ? original.join(".") : undefined;
}
