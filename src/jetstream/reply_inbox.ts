import type { Msg } from "../core/client_types.ts";
import { IdTable } from "../internal/async/id_table.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { inboxOf } from "../internal/watch.ts";

const DOT = 0x2e;
const ZERO = 0x30;

/**
 * The requests that wait for a reply, and the one subscription that they share. `nc.request` makes
 * a timer, promises and errors for each request, which is too dear for every message.
 */
export class ReplyInbox<R extends { id: number }> extends IdTable<R> {
  readonly #prefix: string;
  readonly #subscription: Subscription;

  /** `onReply` hears each reply until its request is deleted. After `onError`, none will come. */
  constructor(
    nc: Connection,
    onReply: (request: R, reply: Msg) => void,
    onError?: (error: Error) => void,
  ) {
    super();
    this.#prefix = `${inboxOf(nc)}.`;
    this.#subscription = nc.subscribe(`${this.#prefix}*`, {
      callback: (error, reply) => {
        if (error) return onError?.(error);
        const request = this.get(idOf(reply, this.#prefix));
        if (request) onReply(request, reply);
      },
    });
  }

  /** The reply subject of a request that has been added. */
  subjectFor(request: R): string {
    return this.#prefix + request.id;
  }

  close(): void {
    this.#subscription.unsubscribe();
  }
}

/** The client's message keeps its subject, undecoded, in this field. */
type WithSubjectBytes = { _msg?: { subject?: Uint8Array } };

/** The number that ends a reply's subject. To read it from the bytes spares decoding them. */
function idOf(reply: Msg, prefix: string): number {
  const bytes = (reply as WithSubjectBytes)._msg?.subject;
  if (!bytes) return Number(reply.subject.slice(prefix.length));
  let id = 0;
  for (let at = bytes.length - 1, unit = 1; bytes[at] !== DOT; at--, unit *= 10) {
    const digit = bytes[at] - ZERO;
    if (!(digit >= 0 && digit <= 9)) return NaN;
    id += digit * unit;
  }
  return id;
}
