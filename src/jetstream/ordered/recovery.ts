import type * as js from "@nats-io/jetstream";
import type { BusyMap } from "../../internal/async/busy_map.ts";
import type { Delivery } from "../consume/delivery.ts";
import type { StoredMsg } from "../stored_msg.ts";

/** While missing messages are not yet due, a pull brings new ones, so pulls are this far apart. */
const PULL_EVERY_MS = 250;

/**
 * - `intact`: no delivery was lost, so work can go on from where it is.
 * - `complete`: all that is unacked is held, to be sorted and run.
 * - `doubtful`: what is held cannot be shown to be that, and must be nak'd.
 * - `missing`: some has yet to come.
 */
export type Finding = "intact" | "complete" | "doubtful" | "missing";

/** What the server said at a moment when nothing was held. */
interface PendingSnapshot {
  unacked: number;
  /** The last stream sequence and the last delivery sequence until then. */
  sequence: number;
  delivery: number;
}

/**
 * Watches a partition's deliveries for any that was lost, and after that knows when every message
 * that is unacked on the server is held again. Only then can they be run in order.
 *
 * The server says how many are unacked, and not which. But an old message that it delivers after it
 * has said so is one of them. So when that many different ones have come since, they are all there.
 */
export class Recovery {
  readonly #held: BusyMap<number, Delivery>;
  /** The first and the last delivery sequence of the latest run of deliveries with no gap. */
  #gaplessFrom = Infinity;
  #lastDelivery = 0;
  #highestSequence = 0;
  #snapshot: PendingSnapshot | undefined;
  /** How many unacked messages were not held at the last check. */
  #missing = 0;
  #isIntact = false;
  #pullAt = 0;
  #batch = 1;

  /** `held` is the consumer's live map, by stream sequence. */
  constructor(held: BusyMap<number, Delivery>) {
    this.#held = held;
  }

  /** Notes a message that has arrived. Returns whether it is simply the next one. */
  saw({ info }: StoredMsg, isRecovering = true): boolean {
    const { deliverySequence, streamSequence, redelivered } = info;
    const follows = deliverySequence === this.#lastDelivery + 1;
    const isKnown = this.#held.has(streamSequence);
    const isOld = streamSequence <= this.#highestSequence && !isKnown;
    if (!follows || this.#gaplessFrom === Infinity) this.#gaplessFrom = deliverySequence;
    this.#lastDelivery = deliverySequence;
    this.#highestSequence = Math.max(this.#highestSequence, streamSequence);

    // Redeliveries come first, and mostly together, so each one enlarges the next pull.
    if (redelivered && !isKnown) this.#missing--;
    this.#batch = redelivered ? this.#batch + 1 : 1;
    if (isRecovering && !redelivered) this.#pullAt = performance.now() + PULL_EVERY_MS;
    this.#isIntact &&= follows && !isOld;
    return follows && !isOld;
  }

  /** How many messages to ask for while some are missing. */
  wanted(): number {
    return performance.now() < this.#pullAt ? 0 : Math.min(this.#batch, Math.max(0, this.#missing));
  }

  /** A recovery begins, or begins again. With `isIntact`, nothing is known to be lost. */
  begin(isIntact: boolean): void {
    this.#isIntact = isIntact;
    this.#snapshot = undefined;
    this.#missing = this.#pullAt = 0;
  }

  /** The stream is another, whose consumer counts from the start. */
  startOver(): void {
    this.#lastDelivery = this.#highestSequence = 0;
    this.begin(false);
  }

  /** Called as the server is asked what is unacked. Returns the check to make of its answer. */
  asking(): (info: js.ConsumerInfo | undefined) => Finding {
    const highestBefore = Math.max(0, ...this.#held.keys());
    return (info) => this.#compare(info, highestBefore);
  }

  #compare(info: js.ConsumerInfo | undefined, highestBefore: number): Finding {
    // Pulling is how a consumer that is gone gets noticed.
    this.#missing = info ? 0 : 1;
    if (!info || (info.cluster?.name && !info.cluster.leader)) return "missing";
    const { num_ack_pending: unacked, delivered } = info;
    const { stream_seq: sequence, consumer_seq: delivery } = delivered;
    const held = this.#held.values().map(({ msg }) => msg.info);
    // A server that has lost its latest state will deliver these again, after older ones.
    if (highestBefore > sequence) return "doubtful";
    const heldCount = held.filter(({ streamSequence }) => streamSequence <= sequence).length;
    if (this.#isIntact && this.#lastDelivery >= delivery && unacked <= heldCount) return "intact";

    if (held.length === 0) this.#snapshot = { unacked, sequence, delivery };
    const snapshot = this.#snapshot;
    if (!snapshot || delivery < snapshot.delivery) return "doubtful";
    const hasGap = held.length > 0 && this.#gaplessFrom > snapshot.delivery + 1;
    if (hasGap || held.some((one) => one.deliverySequence <= snapshot.delivery)) return "doubtful";
    const returned =
      held.filter(({ streamSequence }) => streamSequence <= snapshot.sequence).length;
    if (returned < snapshot.unacked) {
      // If nothing more is to come, one that was counted has been removed or acked since.
      if (unacked <= heldCount) return "doubtful";
      this.#missing = snapshot.unacked - returned;
      return "missing";
    }
    if (held.length === 0) this.#lastDelivery = snapshot.delivery;
    this.#highestSequence = Math.max(snapshot.sequence, ...this.#held.keys());
    this.#batch = 1;
    return "complete";
  }
}
