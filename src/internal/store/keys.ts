/** How a user's key, which may be any text, becomes a bucket's key or a subject's token. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { showMade } from "../headers.ts";
import { isExactNumber } from "../numbers.ts";
import { requireThat } from "../options.ts";
import type { Callback } from "../step_types.ts";
import { toPooledBytes } from "../text/pooled.ts";
import { sha256 } from "./sha256.ts";

/**
 * The `key` option of a step.
 * @internal
 */
export type KeyOption<T, C> = Callback<T, string | number | PromiseLike<string | number>, C>;

/** The key as text. Rejects the message whose data made a key that tells nothing apart. */
export function checkKey(owner: string, key: unknown, msg: MutableMsg): string {
  if (isExactNumber(key) || (typeof key === "string" && key !== "")) return `${key}`;
  const right = "text that is not empty, or a number below 2^53";
  throw new Rejected(400, `${owner}: a key must be ${right}, not ${showMade(key, msg)}`);
}

/** Refuses a name that could not keep a step's entries apart from those of others. */
export function requireName(owner: string, name: unknown): asserts name is string {
  requireThat(name && typeof name === "string", `${owner}: name`, "given with a store", name);
}

const SHORT_BYTES = 512;
const MAX_TOKEN_LENGTH = 200;
const HEX = "0123456789abcdef";

/** SHA-256, in hexadecimal. */
export async function digest(data: string | Uint8Array): Promise<string> {
  const bytes = typeof data === "string" ? toPooledBytes(data) : data;
  return hexOf(bytes.length <= SHORT_BYTES ? sha256(bytes) : await longSha256(bytes));
}

function hexOf(words: readonly number[]): string {
  const codes: number[] = [];
  for (const word of words) {
    for (let shift = 28; shift >= 0; shift -= 4) codes.push(HEX.charCodeAt(word >>> shift & 15));
  }
  return String.fromCharCode(...codes);
}

async function longSha256(bytes: Uint8Array): Promise<number[]> {
  const hash = new DataView(await crypto.subtle.digest("SHA-256", bytes as BufferSource));
  return Array.from({ length: 8 }, (_, at) => hash.getInt32(4 * at));
}

/** Names one key of one step. `kind` keeps steps of different kinds apart in one bucket. */
export function entryId(name: string, key: string, kind: string): string {
  return JSON.stringify([name, key, kind]);
}

/** The bucket's key for an `entryId`. */
export async function entryKey(id: string): Promise<string> {
  return `mp1.${await digest(id)}`;
}

/** Any key as one token of a subject, after `prefix`. No two keys get the same. */
export function subjectToken(prefix: string, key: string): string {
  const escaped = key.slice(0, MAX_TOKEN_LENGTH + 1)
    .replace(/[^\w.-]/g, (char) => `=${char.charCodeAt(0).toString(16)};`)
    .replaceAll(".", ":");
  if (escaped.length <= MAX_TOKEN_LENGTH) return `${prefix}-${escaped}`;
  // As JSON, because UTF-8 would make all lone surrogates the same.
  return `${prefix}~${hexOf(sha256(toPooledBytes(JSON.stringify(key))))}`;
}
