import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { HEADERS, SET_HEADERS } from "../core/state.ts";
import { requireThat } from "./options.ts";

/** Marks the empty reply to a request that was dropped. */
export const DROPPED_HEADER = "Msgpipe-Dropped";

/** The server's headers and ours: they speak of one hop, and mislead or do harm on the next. */
export const CONTROL_HEADER = /^(?:nats|msgpipe)-/i;

/** Refuses an option that is no header name. */
export function requireHeaderName(what: string, name: unknown): void {
  const ok = typeof name === "string" && /^[!-9;-~]+$/.test(name);
  requireThat(ok, what, "printable ASCII with no space or colon", name);
}

/** The message's headers, for reading only: this skips the copy that `msg.headers` makes. */
export function peekHeaders(msg: MutableMsg): Incoming["headers"] {
  return msg[HEADERS] === undefined ? msg.source?.headers : msg[HEADERS] ?? undefined;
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

/** Whether a step set this header, as against its having arrived so. */
function isWritten(msg: MutableMsg, name: string, values: string[]): boolean {
  if (msg[HEADERS] === undefined) return false;
  if (msg[SET_HEADERS]?.includes(name.toLowerCase())) return true;
  for (const [key, arrived] of msg.source?.headers ?? []) {
    if (key === name) return arrived.join("\n") !== values.join("\n");
  }
  return true;
}

function pickHeaders(msg: MutableMsg, passArrived: boolean): MsgHdrsImpl | undefined {
  let picked: MsgHdrsImpl | undefined;
  for (const [name, values] of peekHeaders(msg) ?? []) {
    if ((passArrived && !CONTROL_HEADER.test(name)) || isWritten(msg, name, values)) {
      (picked ??= new MsgHdrsImpl()).headers.set(name, values);
    }
  }
  return picked;
}

/** What goes with a forwarded message: all but the control headers that it arrived with. */
export function forwardHeaders(msg: MutableMsg): MsgHdrsImpl | undefined {
  return pickHeaders(msg, true);
}

/** What goes with a reply: only the headers that steps set. Untouched ones stay undecoded. */
export function replyHeaders(msg: MutableMsg): MsgHdrsImpl | undefined {
  return msg[HEADERS] ? pickHeaders(msg, false) : undefined;
}
