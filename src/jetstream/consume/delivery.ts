import type { StoredMsg } from "../stored_msg.ts";
import { arrived, type Attempts, condemn, continued } from "./attempts.ts";
import type { History, Note } from "./history.ts";

/**
 * - `held`: it waits or runs, and is kept alive.
 * - `finished`: under `ordered`, its work is done. It is kept alive until its ack is confirmed.
 * - `released`: it is acked, terminated or handed back, and is held no more.
 */
type DeliveryState = "held" | "finished" | "released";

/** How a message is finished: with an ack, or with a termination once it is a dead letter. */
export type AckKind = "ack" | "term";

/** A stored message, from when the server delivers it until the worker answers for it. */
export class Delivery {
  state: DeliveryState = "held";
  /** The message as its latest run sees it. */
  msg: StoredMsg;
  attempts: Attempts;
  /** What the server is to be told, once it is `finished`. */
  answer: AckKind | undefined;
  /** Its key, once it has been submitted. */
  key: string | undefined;
  /** It is not run before this time of `performance.now()`. */
  notBefore = 0;
  /** When its deadline was last extended; at first, when a round of keep-alives found it held. */
  extendedAt: number | undefined;
  readonly #history: History;
  readonly #onRelease: (delivery: Delivery) => void;

  constructor(
    msg: StoredMsg,
    note: Note | undefined,
    history: History,
    onRelease: (delivery: Delivery) => void,
  ) {
    this.msg = msg;
    this.attempts = arrived(msg.info.deliveryCount, note);
    this.#history = history;
    this.#onRelease = onRelease;
  }

  /** Whether the worker still has to answer for it. */
  get isHeld(): boolean {
    return this.state !== "released";
  }

  /** Takes over what was known of the same message before it was handed back. */
  continueFrom({ key, answer, attempts, notBefore }: Delivery): void {
    this.key = key;
    this.notBefore = notBefore;
    this.attempts = continued(this.attempts, attempts);
    if (answer) this.finish(answer);
  }

  /** Its dead letter could not be stored. The next try is to carry the same error. */
  letterFailed(error: unknown): void {
    this.attempts = condemn(this.attempts, error);
    this.#note().letterError = error;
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

  /** finished → released. The server has confirmed the answer. */
  confirm(): void {
    this.#release();
  }

  /** held → released. Acks or terminates it, and waits for no confirmation. */
  answerNow(answer: AckKind): void {
    if (!this.#release()) return;
    // Only redeliveries are noted: if acks do not reach the server, every message becomes one.
    if (this.attempts.deliveries > 1 && !this.msg.settled) {
      this.#note().finished = { by: answer, returns: 0 };
    }
    this.msg[answer]();
  }

  /** held → released. It has failed, and comes again after `delayMs`. */
  retry(delayMs: number): void {
    if (this.#release()) this.msg.nak(delayMs);
  }

  /** held → released, through no fault of its own. If it comes here again, that costs no attempt. */
  handBack(delayMs = 0): void {
    if (!this.isHeld) return;
    const note = this.#note();
    note.excused++;
    note.failedAt = this.attempts.failedAt;
    this.retry(delayMs);
  }

  #note(): Note {
    return this.#history.noteOn(this.msg.seq, this.attempts.deliveries);
  }

  #release(): boolean {
    if (!this.isHeld) return false;
    this.state = "released";
    this.#onRelease(this);
    return true;
  }
}
