import type { History, Note } from "./history.ts";
import type { StoredMsg } from "../stored_msg.ts";

/** What a delivery needs of the feed that holds it. */
export interface Holder {
  readonly history: History;
  readonly ackWaitMs: number;
  /** It is held no more. */
  release(delivery: Delivery): void;
}

/**
 * - `held`: it waits or runs, and is kept alive.
 * - `finished`: under `ordered`, its work is done. It is kept alive until its ack is confirmed.
 * - `acked`, `terminated`, `handedBack`: the server has been told, and it is held no more.
 */
type DeliveryState = "held" | "finished" | "acked" | "terminated" | "handedBack";

/** How a message is finished: with an ack, or with a termination once it is a dead letter. */
export type AckKind = "ack" | "term";

/** A stored message, from when the server delivers it until the worker answers for it. */
export class Delivery {
  state: DeliveryState = "held";
  /** The message as its latest run sees it. */
  msg: StoredMsg;
  readonly holder: Holder;
  /** The attempt that this is: the server's count of deliveries, less those known to be excused. */
  readonly attempt: number;
  /** What the server is to be told, once it is `finished`. */
  answer: AckKind | undefined;
  /** Its key, once it has been submitted. */
  key: string | undefined;
  /** If set, it is to become a dead letter with this error, and is not run again. */
  condemned: { error: unknown } | undefined;
  /** The attempts that it has spent while it was held, where failures are retried in place. */
  failures = 0;
  /** When it last failed, by the count of the outage detector. */
  failedAt: number | undefined;
  /** Whether it has failed again after another message had succeeded. */
  failsAlone = false;
  /** It is not run before this time of `performance.now()`. */
  notBefore = 0;
  /** Whether it may be what has been crashing its workers. */
  suspect = false;
  /** When its deadline was last extended; at first, when a round of keep-alives found it held. */
  extendedAt: number | undefined;
  /** As the server counted it. `msg.info` counts runs in place too. */
  readonly delivered: StoredMsg["info"];

  constructor(msg: StoredMsg, holder: Holder, note: Note | undefined) {
    this.msg = msg;
    this.delivered = msg.info;
    this.holder = holder;
    this.attempt = msg.info.deliveryCount - (note?.excused ?? 0);
    this.failedAt = note?.failedAt;
  }

  /** held → held. Tells the server that work goes on. */
  extendDeadline(): void {
    // If the process crashes, each suspect then comes back at a time of its own.
    if (this.suspect) this.msg.postpone(this.holder.ackWaitMs * (1 + Math.random()));
    else this.msg.working();
  }

  /** Takes over what was known of the same message before it was handed back. */
  continueFrom({ key, answer, condemned, failures, failsAlone, notBefore }: Delivery): void {
    Object.assign(this, { key, condemned, failures, failsAlone, notBefore });
    if (answer) this.finish(answer);
  }

  /** held → finished */
  finish(answer: AckKind): void {
    this.state = "finished";
    this.answer = answer;
  }

  /** finished → held. An older message of its key has come back, so it must run again after that. */
  reopen(): void {
    this.state = "held";
    this.answer = undefined;
  }

  /** finished → acked or terminated. The server has confirmed the answer. */
  confirm(): void {
    this.#leave(this.answer === "ack" ? "acked" : "terminated");
  }

  /** Whether the worker still has to answer for it. */
  get isHeld(): boolean {
    return this.state === "held" || this.state === "finished";
  }

  /** held → acked */
  ack(): void {
    this.#finish("acked", "ack");
  }

  /** held → terminated. Its dead letter is stored, or none is wanted. */
  terminate(): void {
    this.#finish("terminated", "term");
  }

  /** held → handedBack. It has failed, and comes again after `delayMs`. */
  retry(delayMs: number): void {
    if (this.#leave("handedBack")) this.msg.nak(delayMs);
  }

  /** held → handedBack, through no fault of its own. If it comes here again, that costs no attempt. */
  handBack(delayMs = 0): void {
    if (!this.isHeld) return;
    const note = this.holder.history.noteOn(this.delivered);
    note.excused++;
    note.failedAt = this.failedAt;
    this.retry(delayMs);
  }

  #finish(state: DeliveryState, by: AckKind): void {
    if (!this.#leave(state)) return;
    // Only redeliveries are noted: if acks do not reach the server, every message becomes one.
    if (this.delivered.redelivered && !this.msg.settled) {
      this.holder.history.noteOn(this.delivered).finished = { by, returns: 0 };
    }
    this.msg[by]();
  }

  #leave(state: DeliveryState): boolean {
    if (!this.isHeld) return false;
    this.state = state;
    this.holder.release(this);
    return true;
  }
}
