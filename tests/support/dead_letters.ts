/** Dead letters for tests, written straight into the stream DEAD. */

import type { NatsConnection } from "@nats-io/nats-core";
import { headersOf } from "./basics.ts";

/**
 * A dead letter of the consumer `c` of IN. `fields` are its `Msgpipe-` headers, without that
 * prefix.
 */
export interface MadeDeadLetter {
  data: string;
  subject?: string;
  fields?: Record<string, string>;
  headers?: Record<string, string>;
}

const FIELDS = {
  Version: "1",
  Subject: "in.a",
  Stream: "IN",
  Consumer: "c",
  Sequence: "1",
  Deliveries: "5",
  Step: "save",
  Error: "it failed",
};

/** Resolves when all are stored. */
export async function addDeadLetters(
  nc: NatsConnection,
  deadLetters: MadeDeadLetter[],
): Promise<void> {
  await Promise.all(deadLetters.map(({ data, subject = "dead.in", fields, headers }) => {
    const own = Object.entries({ ...FIELDS, ...fields }).map((
      [name, text],
    ) => [`Msgpipe-${name}`, text]);
    const all = headersOf({ ...headers, ...Object.fromEntries(own) });
    return nc.request(subject, data, { headers: all, timeout: 30_000 });
  }));
}

/** The texts "1" to `count`. */
export const numbers = (count: number) => Array.from({ length: count }, (_, i) => `${i + 1}`);

/** Dead letters whose payloads are "1" to `count`. */
export const numbered = (count: number): MadeDeadLetter[] =>
  numbers(count).map((data) => ({ data }));
