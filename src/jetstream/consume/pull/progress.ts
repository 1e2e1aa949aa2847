import { notice } from "../../notice.ts";
import { MAX_WAITING } from "./prefetch.ts";

/** An election takes a few seconds, and is not worth a report. */
const REPORT_AFTER_MS = 5000;

/** What a consumer knows, in one round, of why no new message comes. */
export interface Hindrances {
  /** Why the consumer gives nothing, if that is certain. */
  obstacle: string | undefined;
  /** Since when, and why, pulls are not answered as they should be. */
  trouble: { since: number; reason: string } | undefined;
  /** The limit that keeps waiting messages from idle slots, with the fix. */
  limit: string | undefined;
}

/** What fills a consumer and its worker, in one round. */
export interface Load {
  /** How many messages the server has yet to deliver for the first time. */
  lag: number;
  /** As the server last said. Those that are not held here may be waiting to be delivered again. */
  unacked: { all: number; elsewhere: number };
  maxAckPending: number | undefined;
  /** Whether a redelivery has failed, and gone back to the server once more. */
  failedAgain: boolean;
  /** Whether a new message would get its turn. */
  isFreeForMore: boolean;
  held: number;
  /** Whether any that is held has failed or was postponed. */
  someWait: boolean;
  isOutOfBytes: boolean;
}

/** The limit that keeps messages on the server while the runner is free for them, with the fix. */
export function limitInTheWay(load: Load): string | undefined {
  const { unacked, maxAckPending = -1, held } = load;
  const isBacklog = load.lag > 0;
  const isServerFull = maxAckPending > 0 && unacked.all >= maxAckPending;
  if (isBacklog && load.failedAgain && !isServerFull) {
    return "messages that keep failing are delivered again ahead of them; raise backoff, " +
      "lower attempts, or give outage";
  }
  if (!(isBacklog || unacked.elsewhere > 0) || !load.isFreeForMore) return undefined;
  const waiting = "messages that fail or are postponed, and those behind them,";
  if (isBacklog && isServerFull) {
    return `its max_ack_pending of ${maxAckPending} is reached, as when ${waiting} pile up; raise it`;
  }
  // Messages that are only slow make room by themselves.
  if (held > 0 && !load.someWait) return undefined;
  if (held >= MAX_WAITING) return `${waiting} are ${MAX_WAITING}; mend or delete them`;
  return load.isOutOfBytes ? `${waiting} fill maxPendingBytes; raise it` : undefined;
}

/** Says once why a consumer makes no progress. */
export class Progress {
  /** Whether the server has been giving no messages, for a reason that was reported. */
  stalled = false;
  readonly #consumer: string;
  readonly #report: (error: Error) => void;
  /** When a limit was first in the way, since the last new message; `Infinity` once that is reported. */
  #limitedSince: number | undefined;

  /** `consumer` names it in the reports. */
  constructor(consumer: string, report: (error: Error) => void) {
    this.#consumer = consumer;
    this.#report = report;
  }

  /** A message has come for the first time. */
  moved(): void {
    this.#limitedSince = undefined;
  }

  /** Calls `onChange` if `stalled` changes, before it reports. */
  check({ obstacle, trouble, limit }: Hindrances, onChange: () => void): void {
    const now = performance.now();
    if (limit && now - (this.#limitedSince ??= now) >= REPORT_AFTER_MS) {
      this.#limitedSince = Infinity;
      this.#report(notice("CONSUMER_FULL", `${this.#consumer} gives no new messages: ${limit}`));
    }

    const lasts = trouble && now - trouble.since >= REPORT_AFTER_MS;
    const reason = obstacle ?? (lasts && trouble.reason);
    if (!!reason === this.stalled) return;
    this.stalled = !!reason;
    onChange();
    if (!reason) return;
    this.#report(
      new Error(`${this.#consumer} gives no messages: ${reason}; the runner keeps trying`),
    );
  }
}
