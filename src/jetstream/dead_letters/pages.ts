/** Reads a stream in pages, through a consumer that lasts for one reading. */

import type * as js from "@nats-io/jetstream";
import { headers, nuid } from "@nats-io/nats-core";
import type { Connection } from "../../internal/connection.ts";
import { watch } from "../../internal/watch.ts";
import { type JetStreamOptions, pullSubjectOf } from "../manager.ts";
import { PullLoop } from "../pull_loop.ts";
import type { StoredMsg } from "../stored_msg.ts";

/** A message of a stream, however it was read. */
export type Stored = Pick<js.StoredMsg, "seq" | "time" | "header" | "data">;

/** Messages that were read together. */
export interface Page {
  messages: Stored[];
  /** When they were asked for, by `performance.now()`; `-Infinity` if the leader was not asked. */
  readAt: number;
}

/** Which messages to read. */
export interface Range {
  stream: string;
  subject: string;
  first: number;
  last: number;
  /** The server that leads the stream, if the stream has replicas. */
  leader: string | undefined;
}

const PAGE_MESSAGES = 1000;
const PAGE_BYTES = 4_194_304; // 4 MiB
/** The server removes the consumer after this long, should this process die. */
const IDLE_NANOS = 60e9;

/**
 * Yields the start of the range in order, with no gap. It ends early, and with no error, when the
 * consumer is refused, is lost or skips a delivery: the caller reads the rest in another way.
 */
export async function* pagesOf(
  nc: Connection,
  manager: js.JetStreamManager,
  options: JetStreamOptions | undefined,
  { stream, subject, first, last, leader }: Range,
): AsyncGenerator<Page> {
  const name = `msgpipe-letters-${nuid.next()}`;
  const created = await manager.consumers.add(stream, {
    name,
    ack_policy: "none",
    deliver_policy: "by_start_sequence",
    opt_start_seq: first,
    filter_subject: subject === ">" ? undefined : subject,
    inactive_threshold: IDLE_NANOS,
    mem_storage: true,
    num_replicas: 1,
  }).catch(() => undefined);
  if (!created) return;

  const pullSubject = pullSubjectOf(options, stream, name);
  // The server puts the consumer on any replica. One that lags may still have a removed message.
  const mayLag = leader !== undefined && created.cluster?.leader !== leader;
  const ask = () => ({
    readAt: mayLag ? -Infinity : performance.now(),
    pulling: pullPage(nc, pullSubject, options?.timeout ?? 5000),
  });
  let next = ask();
  try {
    for (let delivered = 0, hasMore = true; hasMore;) {
      const { readAt } = next;
      const pulled = await next.pulling;
      const end = pulled.findIndex(({ info }, index) =>
        info.deliverySequence !== delivered + index + 1 || info.streamSequence > last
      );
      delivered += pulled.length;
      hasMore = end < 0 && !!pulled.at(-1)?.info.pending;
      // The server sends the next page while the caller works on this one.
      if (hasMore) next = ask();
      yield {
        messages: (end < 0 ? pulled : pulled.slice(0, end)).map((msg) => new Delivered(msg)),
        readAt,
      };
    }
  } finally {
    await next.pulling;
    await manager.consumers.delete(stream, name).catch(() => {});
  }
}

/** One page: as much of it as has come when the server ends it, or falls silent. */
function pullPage(nc: Connection, subject: string, timeoutMs: number): Promise<StoredMsg[]> {
  // Twice the largest payload, so that any one message fits with its subjects.
  const maxBytes = Math.max(PAGE_BYTES, 2 * (nc.info?.max_payload ?? 0));
  return new Promise((resolve) => {
    const page: StoredMsg[] = [];
    let lengthBefore = 0;
    const end = () => {
      unwatch();
      loop.close();
      resolve(page);
    };
    const unwatch = watch(nc, {
      closed: end,
      denied: (error) => error.subject === subject && end(),
    });
    const loop = new PullLoop(nc, subject, {
      next: () => ({ batch: PAGE_MESSAGES, maxBytes, expiresMs: 0, overdueMs: timeoutMs }),
      message(msg) {
        page.push(msg);
        if (msg.info.pending === 0) end();
      },
      overdue() {
        if (page.length === lengthBefore) end();
        lengthBefore = page.length;
      },
      ended: end,
      refused: end,
      missing: end,
      fail: end,
    });
    loop.pull();
    if (!loop.open) end();
  });
}

/** A delivery, in the form of a message that was asked for by its sequence. */
class Delivered implements Stored {
  readonly seq: number;
  readonly data: Uint8Array;
  readonly #msg: StoredMsg;

  constructor(msg: StoredMsg) {
    this.seq = msg.seq;
    this.data = msg.data;
    this.#msg = msg;
  }

  /** Exact, since a redriven message's id holds it. The nanoseconds do not fit in a number. */
  get time(): Date {
    return new Date(Number(this.#msg.timestampNanos / 1_000_000n));
  }

  get header(): Stored["header"] {
    return (this.#msg.headers ?? headers()) as Stored["header"];
  }
}
