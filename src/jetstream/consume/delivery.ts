import type { StoredOutputs } from "../../internal/runner_facts.ts";
import type { Job } from "../../run/job.ts";
import type { StoredMsg } from "../stored_msg.ts";
import { arrived, type Attempts, notCounted } from "./attempts.ts";
import type { Note, RedeliveryNotes } from "./redelivery_notes.ts";

/**
 * - `held`: it waits or runs, and gets in-progress acks.
 * - `finished`: under `ordered`, its work is done. It is held until the server confirms its ack.
 * - `released`: an ack, a term or a nak has been sent, and it is held no more.
 */
type DeliveryState = "held" | "finished" | "released";

/** How a message is finished: with an ack, or with a term once it is a dead letter. */
export type AckKind = "ack" | "term";

/** Further outputs of one message are left to the duplicate window of their stream. */
const MAX_OUTPUTS = 1000;

/** The outputs of a message that a stream has confirmed, linked from the last to the first. */
class OutputList {
  last: Output | undefined;
  size = 0;
}

class Output {
  readonly subject: string;
  readonly id: string;
  readonly earlier: Output | undefined;

  constructor(subject: string, id: string, earlier: Output | undefined) {
    this.subject = subject;
    this.id = id;
    this.earlier = earlier;
  }
}

/** A stored message, from when the server delivers it until its ack, term or nak. */
export class Delivery implements StoredOutputs {
  state: DeliveryState = "held";
  /** The message as its latest run sees it. */
  msg: StoredMsg;
  /** That run. */
  job: Job | undefined;
  attempts: Attempts;
  /** Whether `attempts` includes what a bucket has. A first delivery has nothing there. */
  isRestored: boolean;
  /** Set if a bucket has its record: when this worker last wrote it, and how to remove it. */
  stored: { at?: number; backlog?: number; remove(): void } | undefined;
  /** Whether it is a copy from the parking stream, whose original is acked. */
  isParked = false;
  /** What the server is to be told, once it is `finished`. */
  ackKind: AckKind | undefined;
  /** Its key and its outage's scope, once it has been submitted. */
  key: string | undefined;
  outageScope: string | undefined;
  /** The monitor's count of missed ack deadlines when it arrived. */
  missedDeadlines = 0;
  /** It is not run before this time of `performance.now()`. */
  notBefore = 0;
  /** Whether that time was asked for by `Postponed`. */
  isPostponed = false;
  /** When its last in-progress ack was sent; at first, when a periodic check found it held. */
  extendedAt: number | undefined;
  #outputs: OutputList | undefined;
  readonly #notes: RedeliveryNotes;
  readonly #onRelease: (delivery: Delivery) => void;

  constructor(
    msg: StoredMsg,
    note: Note | undefined,
    notes: RedeliveryNotes,
    onRelease: (delivery: Delivery) => void,
  ) {
    this.msg = msg;
    this.attempts = arrived(msg.info.deliveryCount, note?.attempts);
    this.isRestored = !msg.redelivered;
    this.#notes = notes;
    this.#onRelease = onRelease;
  }

  /** Whether the worker still owes the server an ack, a term or a nak. */
  get isHeld(): boolean {
    return this.state !== "released";
  }

  /** The result of the `key` option. In `key`, the consumer's name and a space go before it. */
  get userKey(): string | undefined {
    return this.key?.slice(this.msg.info.consumer.length + 1);
  }

  /** Takes over what was known of the same message before its uncounted nak. */
  continueFrom(earlier: Delivery): void {
    const { key, ackKind, attempts: { givenUp }, notBefore, msg } = earlier;
    if (msg.info.timestampNanos !== this.msg.info.timestampNanos) return;
    // They share the list, because a publish ack may still be on its way to the earlier one.
    this.#outputs = earlier.#outputs ??= new OutputList();
    this.key = key;
    this.notBefore = notBefore || this.notBefore;
    if (givenUp) this.attempts = { ...this.attempts, givenUp };
    if (ackKind) this.finish(ackKind);
  }

  hasOutput(subject: string, id: string): boolean {
    let output = this.#outputs?.last;
    while (output && !(output.id === id && output.subject === subject)) output = output.earlier;
    return !!output;
  }

  addOutput(subject: string, id: string): void {
    const outputs = this.#outputs ??= new OutputList();
    if (outputs.size++ < MAX_OUTPUTS) outputs.last = new Output(subject, id, outputs.last);
  }

  /** Its dead letter could not be stored. The next try is to carry the same error. */
  deadLetterFailed(error: unknown): void {
    this.attempts = { ...this.attempts, givenUp: { error }, deadLetterError: error };
  }

  /** Makes it due now. A job that waits for the earlier time has yet to be woken. */
  endWait(): void {
    const { wait } = this.attempts;
    this.notBefore = performance.now();
    if (wait) this.attempts = { ...this.attempts, wait: { ...wait, dueAt: Date.now(), ms: 0 } };
  }

  /** held → finished */
  finish(kind: AckKind): void {
    this.state = "finished";
    this.ackKind = kind;
  }

  /**
   * finished → held. An older message of its key has come back, so it must run again after that.
   */
  reopen(): void {
    this.state = "held";
    this.ackKind = undefined;
  }

  /** held → released. Sends the ack or the term, and waits for no reply. */
  settle(kind: AckKind): void {
    if (!this.release()) return;
    // Only redeliveries are noted: if acks do not reach the server, every message becomes one.
    if (this.attempts.deliveries > 1 && !this.msg.settled) {
      this.#notes.set(this.msg.info, this.attempts, { by: kind, returns: 0 });
    }
    this.msg[kind]();
  }

  /** held → released. It has failed, and comes again after `delayMs`. */
  retry(delayMs: number): void {
    if (!this.isHeld) return;
    const { uncounted, givenUp } = this.attempts;
    if (uncounted > 0 || givenUp) this.#notes.set(this.msg.info, this.attempts);
    // The message is not finished, so its record stays in the bucket.
    this.stored = undefined;
    this.release();
    this.msg.nak(delayMs);
  }

  /** held → released, though it has not failed. If it comes here again, that costs no attempt. */
  nakUncounted(delayMs = 0): void {
    if (!this.isHeld) return;
    this.attempts = notCounted(this.attempts);
    this.retry(delayMs);
  }

  /**
   * any → released, with no word to the server: it has confirmed the ack, or its stream no longer
   * has the message. Returns whether it was held.
   */
  release(): boolean {
    if (!this.isHeld) return false;
    this.state = "released";
    this.stored?.remove();
    this.#onRelease(this);
    return true;
  }
}
