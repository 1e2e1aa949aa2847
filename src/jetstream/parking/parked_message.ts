/** The parked message, a stored format that `docs/formats.md` describes. */

import { subjectToken } from "../../internal/store/keys.ts";
import { concat, toBytes } from "../../internal/text/bytes.ts";
import type { StoredMsg } from "../stored_msg.ts";

/** What a copy says of its original. It is the first line of the copy's payload, as JSON. */
export interface Envelope {
  v: 1;
  /** The result of the `key` option. */
  key: string;
  subject: string;
  /** The original's ack subject. It names its stream, consumer, sequence and time. */
  ack: string;
  headers?: [string, string[]][] | undefined;
  /** The sequences of the key's earlier messages whose acks were still unconfirmed. */
  unacked?: number[] | undefined;
}

/** A copy in the parking stream. */
export interface ParkedMessage {
  /** Its sequence in the parking stream, which is not that of the original. */
  position: number;
  envelope: Envelope;
  data: Uint8Array;
}

/** A message in the parking stream that this release cannot read. */
export class UnknownFormat extends Error {}

const LINE_FEED = 0x0a;
const decoder = /* @__PURE__ */ new TextDecoder();

/** The start of the subjects on which one consumer's keys are parked. */
export function prefixOf(park: string, stream: string, durable: string): string {
  return `${park}.${stream}.${durable}`;
}

/** Any key as one token of a subject. No two keys get the same. */
export function keyToken(key: string): string {
  return subjectToken("k", key);
}

export function envelopeOf(msg: StoredMsg, key: string, unacked: number[]): Envelope {
  return {
    v: 1,
    key,
    subject: msg.subject,
    ack: msg.ackSubject,
    headers: headersOf(msg),
    unacked: unacked.length > 0 ? unacked : undefined,
  };
}

function headersOf(msg: StoredMsg): Envelope["headers"] {
  try {
    return msg.headers && [...msg.headers];
  } catch {
    return msg.salvageHeaders();
  }
}

/** The copy's payload. The original's headers go in it too, where they cannot act on the stream. */
export function pack(envelope: Envelope, data: Uint8Array): Uint8Array {
  return concat([toBytes(`${JSON.stringify(envelope)}\n`), data]);
}

/** Reads a copy's payload. Throws if it is not of this format. */
export function unpack(position: number, payload: Uint8Array): ParkedMessage {
  const end = payload.indexOf(LINE_FEED);
  try {
    const envelope: Envelope = JSON.parse(decoder.decode(payload.subarray(0, end)));
    if (envelope.v === 1 && typeof envelope.key === "string" && envelope.ack.startsWith("$JS.")) {
      return { position, envelope, data: payload.subarray(end + 1) };
    }
  } catch { /* refused below */ }
  throw new UnknownFormat(
    `message ${position} of the parking stream is no parked message of version 1`,
  );
}
