/** What a stream answers to a publish: a publish ack, or a refusal. */

import type * as js from "@nats-io/jetstream";
import { Rejected } from "../../core/errors.ts";
import { markNatsFault, UNAVAILABLE } from "../../internal/nats_fault/nats_fault.ts";
import { TOO_LARGE_FOR_STREAM } from "../../internal/send_error.ts";

/** A publish ack. */
export interface PubAck {
  stream: string;
  seq: number;
  /** Whether it had a message with this id already. */
  duplicate?: boolean;
}

const ZERO = 0x30;
const CLOSING_BRACE = 0x7d;

/**
 * A cluster's code for an id whose first message is still being replicated. A moment later, it
 * confirms the second as a duplicate.
 */
export const ID_IN_PROCESS = 10158;

/**
 * The server's codes for headers that no retry can fix: a wrong expected stream, a rollup, a TTL,
 * a counter's increment, an atomic batch or a schedule that the stream does not allow or that lacks
 * a part, and a header that only the server may set.
 */
const BAD_HEADERS: unknown[] = [
  ...[10060, 10111, 10165, 10166],
  ...[10168, 10169, 10170, 10171, 10174, 10175],
  ...[10188, 10189, 10190, 10191, 10192, 10193, 10203, 10212, 10223, 10227],
];
export const UNSTORED_DUPLICATE =
  "it calls the id a duplicate, but has not stored it. A cluster of " +
  "nats-server 2.10 does that for an id that it once refused, as when the stream was full, or " +
  "lost in an election, until the duplicate window has passed. Upgrade the server, or redrive";

/** The stream's last sequence is not the one that the message expects. */
export class WrongSequence extends Error {
  declare stream: string;
}

/** The error for a message that the stream has refused. */
export function refusal(
  { code: status, err_code: code }: js.ApiError,
  message: string,
  stream: string,
): Error {
  if (code === 10071) return Object.assign(new WrongSequence(message), { stream });
  if (TOO_LARGE_FOR_STREAM.includes(code)) return new Rejected(413, message);
  if (BAD_HEADERS.includes(code)) return new Rejected(400, message);
  const error = new Error(message);
  if (code === ID_IN_PROCESS) return markNatsFault(error, () => true);
  return status === 503 ? markNatsFault(error, () => code === UNAVAILABLE) : error;
}

/** The number between `start` and the closing brace, or 0 if the reply is of any other form. */
export function sequenceAfter(start: Uint8Array, reply: Uint8Array): number {
  const end = reply.length - 1;
  if (reply[end] !== CLOSING_BRACE) return 0;
  for (let at = 0; at < start.length; at++) if (reply[at] !== start[at]) return 0;
  let sequence = 0;
  for (let at = start.length; at < end; at++) {
    const digit = reply[at] - ZERO;
    if (digit < 0 || digit > 9) return 0;
    sequence = sequence * 10 + digit;
  }
  return sequence;
}
