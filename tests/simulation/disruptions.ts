/** When things went wrong. Many promises hold only in the absence of some kinds of disruption. */

import type { Clock } from "./clock.ts";
import type { Setup } from "./scenario.ts";

/**
 * - `kill`: a process was killed, or its stop ran out of time.
 * - `poison`: a message crashed its process.
 * - `contact`: a worker was frozen or cut off, something was lost on its way, or the consumer changed.
 * - `recreated stream`: the stream was deleted, and created again.
 * - `handover`: a worker stopped cleanly, or one joined.
 * - `dead letters`, `parking`: that stream refused messages.
 * - `outage`: the dependency was down, or a worker took it to be.
 * - `removal`: the stream removed an unacked message.
 */
export type Disruption =
  | "kill"
  | "poison"
  | "contact"
  | "recreated stream"
  | "handover"
  | "wall clock"
  | "pause"
  | "dead letters"
  | "parking"
  | "outage"
  | "removal";

/** After these, the server may deliver a message that a worker has run or is running. */
export const LOSSES: Disruption[] = ["kill", "poison", "contact", "recreated stream"];

export class Disruptions {
  /** By kind, when the effects of the latest one are over. */
  readonly #overAt = new Map<Disruption, number>();
  #aftermathMs: Partial<Record<Disruption, number>> = {};

  constructor(readonly clock: Clock, readonly setup: Setup) {
    this.allowForAckWait(setup.ackWaitMs);
  }

  /** Sets how long the effects of each kind last, for a consumer that may have this `ack_wait`. */
  allowForAckWait(ms: number): void {
    const { ordered } = this.setup;
    const ackWaitMs = Math.max(ms, this.setup.ackWaitMs);
    // It waits for "the longer of `leaseMs` and the consumer's `ack_wait`, and a second or so".
    // Without `ordered`, what is held beside an isolated run is put off for up to three times `ack_wait`.
    const deadlineMs = Math.max(ordered?.leaseMs ?? 0, ackWaitMs);
    const takeoverMs = ordered ? deadlineMs + 1000 : 3 * ackWaitMs;
    // A deadline passes before the takeover begins, and a request on its way times out.
    const contactMs = deadlineMs + takeoverMs + 6000;
    this.#aftermathMs = {
      "kill": takeoverMs,
      "poison": takeoverMs,
      "contact": contactMs,
      "recreated stream": contactMs,
      // The worker "tries again every 2 s".
      "dead letters": 3000,
      "parking": 5000,
      // "The worker drops it within 10 s."
      "removal": 10_000,
    };
  }

  /** One begins now. */
  note(kind: Disruption, forMs = 0): void {
    const overAt = this.clock.now + forMs + (this.#aftermathMs[kind] ?? 0);
    this.#overAt.set(kind, Math.max(overAt, this.#overAt.get(kind) ?? 0));
  }

  /** Whether one of these kinds has had an effect at any moment from `time` until now. */
  since(time: number, ...kinds: Disruption[]): boolean {
    return kinds.some((kind) => (this.#overAt.get(kind) ?? -1) >= time);
  }
}
