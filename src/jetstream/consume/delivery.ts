import type { StoredOutputs } from "../../internal/runner_facts.ts";
import type { Job } from "../../run/job.ts";
import type { StoredMsg } from "../stored_msg.ts";
import { arrived, type Attempts, condemn } from "./attempts.ts";
import type { History, Note } from "./history.ts";

/**
 * - `held`: it waits or runs, and is kept alive.
 * - `finished`: under `ordered`, its work is done. It is kept alive until its ack is confirmed.
 * - `released`: it is acked, terminated or handed back, and is held no more.
 */
type DeliveryState = "held" | "finished" | "released";

/** How a message is finished: with an ack, or with a termination once it is a dead letter. */
export type AckKind = "ack" | "term";

/** Further outputs of one message are left to the duplicate window of their stream. */
const MAX_OUTPUTS = 1000;

/** A stored message, from when the server delivers it until the worker answers for it. */
export class Delivery implements StoredOutputs {
  state: DeliveryState = "held";
  /** The message as its latest run sees it. */
  msg: StoredMsg;
  /** That run. */
  job: Job | undefined;
  attempts: Attempts;
  /** What the server is to be told, once it is `finished`. */
  answer: AckKind | undefined;
  /** Its key and its outage's scope, once it has been submitted. */
  key: string | undefined;
  scope: string | undefined;
  /** Its feed's count of lapses when it arrived. */
  lapses = 0;
  /** It is not run before this time of `performance.now()`. */
  notBefore = 0;
  /** When its deadline was last extended; at first, when a round of keep-alives found it held. */
  extendedAt: number | undefined;
  /** The ids of its outputs that are stored, each followed by its subject. */
  #outputs: string[] | undefined;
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
  continueFrom(earlier: Delivery): void {
    const { key, answer, attempts: { condemned }, notBefore, msg } = earlier;
    if (msg.info.timestampNanos !== this.msg.info.timestampNanos) return;
    this.#outputs = earlier.#outputs;
    this.key = key;
    this.notBefore = notBefore;
    if (condemned) this.attempts = condemn(this.attempts, condemned.error);
    if (answer) this.finish(answer);
  }

  hasOutput(subject: string, id: string): boolean {
    const outputs = this.#outputs;
    return !!outputs?.some((one, at) => one === id && outputs[at + 1] === subject);
  }

  addOutput(subject: string, id: string): void {
    if (!this.#outputs) this.#outputs = [id, subject];
    else if (this.#outputs.length < 2 * MAX_OUTPUTS) this.#outputs.push(id, subject);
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

  /** held → released. Acks or terminates it, and waits for no confirmation. */
  answerNow(answer: AckKind): void {
    if (!this.release()) return;
    // Only redeliveries are noted: if acks do not reach the server, every message becomes one.
    if (this.attempts.deliveries > 1 && !this.msg.settled) {
      this.#note().finished = { by: answer, returns: 0 };
    }
    this.msg[answer]();
  }

  /** held → released. It has failed, and comes again after `delayMs`. */
  retry(delayMs: number): void {
    if (this.release()) this.msg.nak(delayMs);
  }

  /** held → released, through no fault of its own. If it comes here again, that costs no attempt. */
  handBack(delayMs = 0): void {
    if (!this.isHeld) return;
    const note = this.#note();
    note.excused++;
    const { failures, failedAt, wasVerified } = this.attempts;
    Object.assign(note, { failures, failedAt, wasVerified });
    this.retry(delayMs);
  }

  #note(): Note {
    return this.#history.noteOn(this.msg.info, this.attempts.deliveries);
  }

  /**
   * any → released, with no word to the server: it has confirmed the answer, or its stream no longer
   * has the message. Returns whether it was held.
   */
  release(): boolean {
    if (!this.isHeld) return false;
    this.state = "released";
    this.#onRelease(this);
    return true;
  }
}
