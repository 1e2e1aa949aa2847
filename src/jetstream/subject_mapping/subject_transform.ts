/** The server's subject transforms, forwards and backwards. */

import { overlaps } from "../../internal/subjects.ts";
import { toBytes } from "../../internal/text/bytes.ts";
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
  const text = wildcard(args[0]);
  if (name === "wildcard") return [text];
  if (name === "split") return text.split(args[1]).filter(Boolean);
  const pieces = cut(name, toBytes(text), Number(args[1]));
  // A piece may end inside a character. The client then reads the subject in this way too.
  return pieces?.map((piece) => new TextDecoder("utf-8", { ignoreBOM: true }).decode(piece)) ??
    ["*"];
}

/** The server cuts a token by bytes, and leaves it whole unless the size lies within it. */
function cut(name: string, token: Uint8Array, size: number): Uint8Array[] | undefined {
  if (!/left$|right$/.test(name)) return undefined;
  if (size <= 0 || size >= token.length) return [token];
  if (name === "left") return [token.subarray(0, size)];
  if (name === "right") return [token.subarray(-size)];
  if (name === "splitfromleft") return [token.subarray(0, size), token.subarray(size)];
  if (name === "splitfromright") return [token.subarray(0, -size), token.subarray(-size)];
  const odd = name === "slicefromright" ? token.length % size : 0;
  const slices = odd > 0 ? [token.subarray(0, odd)] : [];
  for (let at = odd; at < token.length; at += size) slices.push(token.subarray(at, at + size));
  return slices;
}

/** What the client reads in place of bytes that are no whole character. */
const BROKEN_CHARACTER = "\ufffd";

/** A pattern for the subject, with `*` for each token whose bytes the client could not keep. */
export function patternFor(subject: string): string {
  return subject.split(".").map((one) => one.includes(BROKEN_CHARACTER) ? "*" : one).join(".");
}

/** Whether the transform gives this subject for some other, even if it cannot be told for which. */
export function mayGive({ src, dest }: Transform, subject: string): boolean {
  const tokens = (dest || src || ">").split(".");
  const firstCut = tokens.findIndex(isCut);
  const pattern = firstCut < 0 ? tokens : [...tokens.slice(0, firstCut), ">"];
  return overlaps(pattern.map((token) => callOf(token) ? "*" : token).join("."), subject);
}

/** Whether a token of `dest` may become several. */
function isCut(token: string): boolean {
  return /^(?:split|slice)/.test(callOf(token)?.name ?? "");
}

/** The wildcard's text, if the tokens that a function made of it hold all of it. */
function restore({ name, args }: TransformCall, tokens: string[]): string | undefined {
  const text = tokens.join(name === "split" ? args[1] : "");
  if (text.includes(BROKEN_CHARACTER)) return undefined;
  if (name !== "left" && name !== "right") {
    return /^(?:wildcard|split|slice)/.test(name) ? text : undefined;
  }
  const size = Number(args[1]);
  return size <= 0 || toBytes(text).length < size ? text : undefined;
}

/** The subject that the transform made this one of, or `undefined` if that cannot be told. */
export function undoTransform(
  transform: Transform | undefined,
  subject: string,
): string | undefined {
  if (!transform?.dest) return undefined;
  const tokens = subject.split(".");
  const dest = transform.dest.split(".");
  // With two parts of unknown length, the border between them is unknown too.
  if (dest.filter((token) => token === ">" || isCut(token)).length > 1) return undefined;
  const spare = tokens.length - dest.length;

  const wildcards: (string | undefined)[] = [];
  let rest: string | undefined;
  for (const token of dest) {
    const taken = tokens.splice(0, token === ">" || isCut(token) ? 1 + spare : 1);
    const call = callOf(token);
    if (token === ">") rest = taken.join(".");
    else if (!call && token !== taken[0]) return undefined;
    else if (call) {
      const [at, text] = [Number(call.args[0]) - 1, restore(call, taken)];
      // `split` drops delimiters at the ends, so a plain copy of the token is the better witness.
      if (call.name === "wildcard" || !wildcards[at]) wildcards[at] = text;
    }
  }
  let next = 0;
  const original = (transform.src || ">").split(".")
    .map((token) => token === ">" ? rest : token === "*" ? wildcards[next++] : token);
  return tokens.length === 0 && original.every(Boolean) ? original.join(".") : undefined;
}
