import { notice } from "../../notice.ts";

/** An election takes a few seconds, and is not worth a report. */
const REPORT_AFTER_MS = 5000;

/** What a feed knows, in one round, of why no new message comes. */
export interface Hindrances {
  /** Why the consumer gives nothing, if that is certain. */
  obstacle: string | undefined;
  /** Since when, and why, pulls are not answered as they should be. */
  trouble: { since: number; reason: string } | undefined;
  /** The limit that keeps waiting messages from idle slots, with the fix. */
  limit: string | undefined;
}

/** Says once why a feed makes no progress. */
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
