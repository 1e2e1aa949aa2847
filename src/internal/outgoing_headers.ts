/** Which of a message's headers go onward with a send, and which go back with the reply. */

import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { MsgHdrs } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { rootOf } from "../core/scope.ts";
import { HEADERS, SET_HEADERS } from "../core/state.ts";
import { then } from "./async/then.ts";
import {
  BYTES_HEADER,
  checkHeaderValue,
  CONTROL_HEADER,
  HEADER_NAME_RULE,
  isCredential,
  isHeaderName,
  isHeaderRecord,
  peekHeaders,
  requireHeaderName,
  requireHeaderValue,
} from "./headers.ts";
import { requireThat } from "./options.ts";
import type { Callback } from "./step_types.ts";
import { toPooledBytes } from "./text/pooled.ts";
import { show } from "./text/show.ts";

/**
 * Headers by name. One whose value is `undefined` is left out.
 * @internal
 */
export type HeaderRecord = Readonly<Record<string, string | number | undefined>>;

/**
 * The `headers` option of a step that sends.
 * @internal
 */
export type HeadersOption<T, C, R = HeaderRecord | PromiseLike<HeaderRecord>> =
  | HeaderRecord
  | Callback<T, R, C>;

/** The one credential that is addressed to the caller, wherever else it goes. */
const FOR_THE_CALLER = /^set-cookie$/i;

/** Headers for one send. */
class SentHeaders extends MsgHdrsImpl {
  override encode(): Uint8Array {
    return toPooledBytes(this.toString());
  }
}

/** Of a header's values, those that a step set, as against those that arrived. */
function valuesSetBySteps(msg: MutableMsg, name: string, values: string[]): string[] {
  if (msg[HEADERS] === undefined) return [];
  const lower = name.toLowerCase();
  if (msg[SET_HEADERS]?.includes(lower)) return values;
  for (const [key, arrived] of scopeOf(msg).source?.headers ?? []) {
    if (key.toLowerCase() === lower) values = values.filter((value) => !arrived.includes(value));
  }
  return values;
}

/** Whether a header that arrived is still true, and safe, on the next hop. */
function travelsOn(msg: MutableMsg, name: string): boolean {
  if (CONTROL_HEADER.test(name)) return false;
  if (!BYTES_HEADER.test(name)) return true;
  const [now, arrived] = [msg.data, scopeOf(msg).source?.data];
  return now.buffer === arrived?.buffer && now.length === arrived.length;
}

/** The headers for one send: the message's, and then `own`, which replace any of the same name. */
function forwardHeaders(msg: MutableMsg, own?: HeaderRecord): MsgHdrsImpl | undefined {
  const current = peekHeaders(msg);
  if (!current && !own) return undefined;
  const replaced = Object.keys(own ?? {}).map((name) => name.toLowerCase());
  const entries: [string, string[]][] = [];
  for (const [name, values] of current ?? []) {
    if (replaced.includes(name.toLowerCase())) continue;
    if (travelsOn(msg, name) || valuesSetBySteps(msg, name, values).length > 0) {
      entries.push([name, values]);
    }
    if (msg[HEADERS] && isCredential(name) && !FOR_THE_CALLER.test(name)) {
      noteCredentials(msg, values);
    }
  }
  for (const [name, value] of Object.entries(own ?? {})) {
    if (value !== undefined) entries.push([name, [`${value}`]]);
  }
  return entries.length > 0 ? toHeaders(entries) : undefined;
}

function noteCredentials(msg: MutableMsg, values: string[]): void {
  const withheld = rootOf(scopeOf(msg)).withheld ??= [];
  withheld.push(...values.filter((value) => !withheld.includes(value)));
}

/** The headers for a reply: those that steps set, but for credentials that are withheld. */
export function replyHeaders(msg: MutableMsg): MsgHdrsImpl | undefined {
  if (!msg[HEADERS]) return undefined;
  const { withheld } = rootOf(scopeOf(msg));
  let picked: MsgHdrsImpl | undefined;
  for (const [name, all] of msg[HEADERS]) {
    let values = valuesSetBySteps(msg, name, all);
    if (withheld && isCredential(name)) {
      values = values.filter((value) => !withheld.includes(value));
    }
    if (values.length > 0) (picked ??= new MsgHdrsImpl()).headers.set(name, values);
  }
  return picked;
}

/**
 * The entries as headers. Up to 2.10, nats-server misses a header of its own if an earlier name or
 * value contains that header's name. Where that could happen, the server's headers go first.
 */
export function toHeaders(entries: readonly (readonly [string, string[]])[]): MsgHdrsImpl {
  const misleads = entries.length > 1 &&
    entries.some(([name, values]) => `${name.slice(1)} ${values}`.includes("Nats-"));
  const rank = (name: string) => name === "Nats-Msg-Id" ? 0 : name.startsWith("Nats-") ? 1 : 2;
  const ordered = misleads ? [...entries].sort(([a], [b]) => rank(a) - rank(b)) : entries;
  const headers = new SentHeaders();
  for (const [name, values] of ordered) headers.headers.set(name, values);
  return headers;
}

/** The headers, with this `Nats-Msg-Id`. */
export function withId(headers: MsgHdrs | undefined, id: string): MsgHdrs {
  if (headers) return toHeaders([...headers, ["Nats-Msg-Id", [id]]]);
  const made = new SentHeaders();
  made.headers.set("Nats-Msg-Id", [id]);
  return made;
}

/** Checks a `headers` option. Returns what makes the headers for one send. */
export function headersFor(
  owner: string,
  option: HeadersOption<never, never, unknown> | undefined,
): (msg: MutableMsg) => MsgHdrsImpl | undefined | Promise<MsgHdrsImpl | undefined> {
  if (typeof option === "function") {
    const make = option as Callback<unknown, unknown>;
    return (msg) => then(make(msg.value, msg), (own) => forwardHeaders(msg, checkMade(owner, own)));
  }
  if (option === undefined) return forwardHeaders;
  requireThat(isHeaderRecord(option), `${owner}: headers`, "an object of names and values", option);
  for (const [name, value] of Object.entries(option)) {
    requireHeaderName(`${owner}: a header's name`, name);
    if (value !== undefined) requireHeaderValue(`${owner}: header ${name}`, value);
  }
  const own = { ...option };
  return (msg) => forwardHeaders(msg, own);
}

function checkMade(owner: string, own: unknown): HeaderRecord {
  requireThat(isHeaderRecord(own), `${owner}: the result of headers`, "names and values", own);
  for (const [name, value] of Object.entries(own as HeaderRecord)) {
    if (!isHeaderName(name)) {
      // What follows a colon is meant as the value.
      const shown = show(name.replace(/:.+/s, ":…"));
      throw new Rejected(400, `a header's name must be ${HEADER_NAME_RULE}, not ${shown}`);
    }
    if (value !== undefined) checkHeaderValue(name, value);
  }
  return own as HeaderRecord;
}
