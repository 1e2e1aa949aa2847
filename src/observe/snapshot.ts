import { chosenCodec, isDigitsCodec } from "../internal/text/digits_codec.ts";
import { peekHeaders } from "../internal/headers.ts";
import { bytesOf } from "../core/encode.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { BODY } from "../core/state.ts";
import { strictDecoder } from "../internal/text/strict_decoder.ts";
import { cut, reasonOf } from "./outcome.ts";

/** A message at one moment, as text. */
export interface Snapshot {
  /** The subject. */
  readonly subject: string;
  /** The first 32 header values, each with its name and cut to 256 characters. */
  readonly headers: readonly (readonly [name: string, value: string])[];
  /** The value as JSON if there is one, or else the bytes as text, or as hex if they are not. */
  readonly payload: string;
}

const MAX_HEADERS = 32;
const MAX_HEADER_LENGTH = 256;

/** Describes the message, and keeps no hold on it. */
export function snapshotOf(msg: MutableMsg, maxLength: number): Snapshot {
  return { subject: msg.subject, headers: headersOf(msg), payload: payloadOf(msg, maxLength) };
}

function headersOf(msg: MutableMsg): [string, string][] {
  try {
    return [...peekHeaders(msg) ?? []]
      .flatMap(([name, values]) => values.map((value) => [name, value]))
      .slice(0, MAX_HEADERS)
      .map(([name, value]) => [cut(name, MAX_HEADER_LENGTH), cut(value, MAX_HEADER_LENGTH)]);
  } catch (error) {
    return [["(unreadable)", reasonOf(error)]];
  }
}

/** The payload as text. It never makes the message encode its value, which a step could notice. */
export function payloadOf(msg: MutableMsg, maxLength: number): string {
  const body = msg[BODY];
  if (!body || (body.data && body.value === undefined)) return bytesAsText(msg.data, maxLength);
  const bytes = chosenCodec(body) ? undefined : bytesOf(body.value);
  if (bytes) return bytesAsText(bytes, maxLength);
  if (typeof body.value === "string" && chosenCodec(body)) return cut(body.value, maxLength);
  try {
    const { codec } = body;
    if (isDigitsCodec(codec)) return cut(codec.stringifyWithDigits(body.value), maxLength);
    const bigintAsText = (_: string, value: unknown) =>
      typeof value === "bigint" ? `${value}n` : value;
    return cut(JSON.stringify(body.value, bigintAsText) ?? "", maxLength);
  } catch (error) {
    return cut(`(a value with no JSON: ${reasonOf(error)})`, maxLength);
  }
}

function bytesAsText(data: Uint8Array, maxLength: number): string {
  // No character takes more than three bytes for each unit of its length.
  const head = data.subarray(0, 3 * (maxLength + 2));
  try {
    const stream = head.length < data.length;
    return cut(strictDecoder().decode(head, { stream }), maxLength);
  } catch {
    const hex = Array.from(head.subarray(0, maxLength), (b) => b.toString(16).padStart(2, "0"));
    return cut(`(${data.length} bytes) ${hex.join(" ")}`, maxLength);
  }
}
