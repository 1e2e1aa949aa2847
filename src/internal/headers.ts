import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { Incoming } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { HEADERS, SET_HEADERS } from "../core/state.ts";
import { requireThat } from "./options.ts";
import { messageOf, show } from "./text/show.ts";

/** Marks the empty reply to a request that was dropped. */
export const DROPPED_HEADER = "Msgpipe-Dropped";

/** Beside that mark, `duplicate` if it was `dedupe` that dropped the request. */
export const DROP_REASON_HEADER = "Msgpipe-Dropped-Reason";

/** How long the caller will wait for its reply, in milliseconds. */
export const TIMEOUT_HEADER = "Msgpipe-Timeout-Ms";

/** The number of each message of a streamed reply, from 1. The empty last one has a number too. */
export const CHUNK_HEADER = "Msgpipe-Chunk";

/** Headers that are true of one payload's exact bytes only. */
export const BYTES_HEADER = /^(?:content-(?:length|md5|digest)|(?:repr-)?digest)$/i;

/** The server's headers and ours: they speak of one hop, and mislead or do harm on the next. */
export const CONTROL_HEADER = /^(?:nats|msgpipe)-/i;

/** Refuses an option that is no header name. */
export function requireHeaderName(what: string, name: unknown): void {
  requireThat(isHeaderName(name), what, HEADER_NAME_RULE, name);
}

/** Refuses an option that is no header value. Text stays out of the error: it may be a secret. */
export function requireHeaderValue(what: string, value: unknown): void {
  if (isHeaderValue(value)) return;
  requireThat(typeof value === "string", what, HEADER_VALUE_RULE, value);
  throw new TypeError(`${what} must be ${HEADER_VALUE_RULE}`);
}

export const HEADER_NAME_RULE = "printable ASCII with no space or colon";
export const HEADER_VALUE_RULE = "text with no line break";

export function isHeaderName(name: unknown): boolean {
  return typeof name === "string" && /^[!-9;-~]+$/.test(name);
}

export function isHeaderValue(value: unknown): boolean {
  return typeof value === "string" ? !/[\r\n]/.test(value) : Number.isFinite(value);
}

/**
 * Headers by name. A list is a header that is repeated, and `undefined` is none.
 * @internal
 */
export type HeaderFields = Readonly<
  Record<string, string | number | readonly string[] | undefined>
>;

/** Whether it is an object of names and values, and not the client's headers. */
export function isHeaderRecord(value: unknown): boolean {
  return typeof value === "object" && value !== null && !(Symbol.iterator in value);
}

/** The client's headers, made from names and values. `owner` is for the error about a bad one. */
export function headersFrom(owner: string, fields: HeaderFields): MsgHdrsImpl {
  const headers = new MsgHdrsImpl();
  for (const [name, values = []] of Object.entries(fields)) {
    requireHeaderName(`${owner}: a header's name`, name);
    for (const value of [values].flat()) {
      requireHeaderValue(`${owner}: header ${name}`, value);
      headers.append(name, `${value}`);
    }
  }
  return headers;
}

/** The value as a header's text. Rejects the message whose data made it, unless it is safe. */
export function checkHeaderValue(name: string, value: unknown): string {
  if (isHeaderValue(value)) return `${value}`;
  throw new Rejected(400, `header ${name} must be ${HEADER_VALUE_RULE}`);
}

/**
 * Shows what a callback made from the message, for an error that a requester may read. A header's
 * value may be a secret, so text that holds one is described and not quoted.
 */
export function showMade(made: unknown, msg: MutableMsg): string {
  const name = typeof made === "string" && headerIn(made, msg);
  return name ? `text that holds the header ${name}` : show(made);
}

/** The name of a header of the message whose value is part of the text, if there is one. */
export function headerIn(text: string, msg: MutableMsg): string | undefined {
  for (const [name, values] of peekHeaders(msg) ?? []) {
    if (values.some((value) => value !== "" && text.includes(value))) return name;
  }
}

/** A `Rejected` in place of the client's error for a header's name. Other errors stay as they are. */
export function headerError(error: unknown): unknown {
  if (
    error instanceof Rejected || !/not a valid character in a header name/.test(messageOf(error))
  ) {
    return error;
  }
  const text = `a header's name must be ${HEADER_NAME_RULE}: ${messageOf(error)}`;
  return new Rejected(400, text, { cause: error });
}

/** The message's headers, for reading only: this skips the copy that `msg.headers` makes. */
export function peekHeaders(msg: MutableMsg): Incoming["headers"] {
  // Not `msg.source`, which takes the time to record that a step has seen it.
  return msg[HEADERS] === undefined ? scopeOf(msg).source?.headers : msg[HEADERS] ?? undefined;
}

/** A header's first value, in whatever letter case its name was sent. */
export function readHeader(headers: Incoming["headers"], name: string): string | undefined {
  if (!headers) return undefined;
  for (const [key, values] of headers) {
    if (key.length === name.length && key.toLowerCase() === name.toLowerCase()) return values[0];
  }
}

/** Removes a header in every letter case. */
export function deleteHeader(msg: MutableMsg, name: string): void {
  const lower = name.toLowerCase();
  for (const key of msg.headers?.keys() ?? []) {
    if (key.toLowerCase() === lower) msg.headers!.delete(key);
  }
}

/** Sets a header in place of any spelling of it. It is sent on, even if it arrived the same. */
export function writeHeader(msg: MutableMsg, name: string, value: string): void {
  deleteHeader(msg, name);
  (msg.headers ??= new MsgHdrsImpl()).set(name, value);
  const lower = name.toLowerCase();
  if (!msg[SET_HEADERS]?.includes(lower)) msg[SET_HEADERS] = [...msg[SET_HEADERS] ?? [], lower];
}

/** Takes gzip off the end of `Content-Encoding`, once the payload has been inflated. */
export function dropGzipEncoding(msg: MutableMsg): void {
  const encodings = readHeader(peekHeaders(msg), "Content-Encoding");
  const rest = encodings?.replace(/(?:^|\s*,\s*)(?:x-)?gzip$/i, "");
  if (rest === encodings) return;
  deleteHeader(msg, "Content-Encoding");
  if (rest) msg.headers!.set("Content-Encoding", rest);
}

/** Removes every header whose name matches. */
export function deleteHeaders(msg: MutableMsg, names: RegExp): void {
  for (const [name] of peekHeaders(msg) ?? []) if (names.test(name)) msg.headers!.delete(name);
}

/**
 * Whether a header's name marks a credential, in any spelling: `Access-Token`, `accessToken`,
 * `ACCESS_TOKEN` and `Access-Token-V2` all do, and `Next-Page-Token` and `Idempotency-Key` do not.
 */
export function isCredential(headerName: string): boolean {
  const letters = headerName.toLowerCase().replace(/v\d+$|[^a-z]/g, "");
  return LOGIN.test(letters) || SECRET.test(letters) || KEY.test(letters) || TOKEN.test(letters);
}

const LOGIN = /(?:auth|authori[sz]ation|authentication|bearer|jwt(?:assertion)?)$/;
const SECRET = /(?:cookies?|credentials?|creds|secrets?|password|passwd|passphrase)$/;
const KEY = /(?:api|app|access|auth|client|master|private|secret|session|signing|subscription)key$/;
/** A token that only says where a list goes on is no credential. */
const TOKEN = /(?<!page|next|continuation)token$/;
