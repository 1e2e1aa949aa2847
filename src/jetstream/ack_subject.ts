/**
 * Reads the reply subject of a stored message, which says where it is stored:
 * `$JS.ACK[.domain.account].stream.consumer.deliveries.sequence.delivery.time.pending[.more]`.
 */

import type * as js from "@nats-io/jetstream";

type Names = Pick<js.DeliveryInfo, "domain" | "account_hash" | "stream" | "consumer">;

/** The start of the last subject, with its names. The next mostly starts the same, and needs no split. */
let last: { start: string; names: Names } | undefined;

function startOf(subject: string): { start: string; names: Names } {
  const tokens = subject.split(".");
  const at = tokens.length === 9 ? 2 : 4;
  const names = {
    domain: at === 2 || tokens[2] === "_" ? "" : tokens[2],
    account_hash: at === 2 ? "" : tokens[3],
    stream: tokens[at],
    consumer: tokens[at + 1],
  };
  return { start: `${tokens.slice(0, at + 2).join(".")}.`, names };
}

/** The whole number that begins at `from`, and ends at the next dot or with the text. */
function numberAt(text: string, from: number): number {
  let value = 0;
  for (let code; from < text.length && (code = text.charCodeAt(from++)) !== 0x2e;) {
    value = value * 10 + code - 0x30;
  }
  return value;
}

export function readAckSubject(subject: string): js.DeliveryInfo {
  if (!last || !subject.startsWith(last.start)) last = startOf(subject);
  const { names, start } = last;
  const sequenceAt = subject.indexOf(".", start.length) + 1;
  const deliveryAt = subject.indexOf(".", sequenceAt) + 1;
  const timeAt = subject.indexOf(".", deliveryAt) + 1;
  const pendingAt = subject.indexOf(".", timeAt) + 1;
  const deliveryCount = numberAt(subject, start.length);
  return {
    domain: names.domain,
    account_hash: names.account_hash,
    stream: names.stream,
    consumer: names.consumer,
    deliveryCount,
    redelivered: deliveryCount !== 1,
    streamSequence: numberAt(subject, sequenceAt),
    deliverySequence: numberAt(subject, deliveryAt),
    // It has more digits than a number holds, and must be rounded as the client rounds it.
    timestampNanos: Number(subject.slice(timeAt, pendingAt - 1)),
    pending: numberAt(subject, pendingAt),
  };
}

/** When the message was stored, to the nanosecond. */
export function storedAtNanos(subject: string): bigint {
  const tokens = subject.split(".");
  return BigInt(tokens[tokens.length === 9 ? 7 : 9]);
}
