import type * as js from "@nats-io/jetstream";
import type { Delivery } from "../consume/delivery.ts";
import type { StoredMsg } from "../stored_msg.ts";

/** While missing messages are not yet due, a pull brings new ones, so pulls are this far apart. */
const PULL_EVERY_MS = 250;

/** For how long a message that has arrived is taken to be unacked on the server still. */
const TRUST_MS = 1000;

/**
 * - `intact`: no delivery went astray, so work can go on from where it is.
 * - `complete`: all that is unacked is in hand, to be sorted and run.
 * - `doubtful`: the counts agree, but some of what is held may not be unacked any more.
 * - `missing`: some has yet to come.
 */
export type Finding = "intact" | "complete" | "doubtful" | "missing";

/**
 * Watches a partition's deliveries for any that went astray, and after that knows when every message
 * that is unacked on the server is in hand again. Only then can they be run in order.
 */
export class Recovery {
  readonly #held: ReadonlyMap<number, Delivery>;
  /** The first and the last delivery sequence of the latest run of deliveries with no gap. */
  #unbrokenFrom = Infinity;
  #lastDelivery = 0;
  #highestSequence = 0;
  /** How many unacked messages were not in hand at the last check. */
  #missing = 0;
  #isIntact = false;
  /** All that is held has arrived since this time. */
  #heldSince = 0;
  #trustMs = TRUST_MS;
  #pullAt = 0;
  #batch = 1;

  /** `held` is the feed's live map, by stream sequence. */
  constructor(held: ReadonlyMap<number, Delivery>) {
    this.#held = held;
  }

  /** Notes a message that has arrived. Returns whether it is simply the next one. */
  saw({ info }: StoredMsg): boolean {
    const { deliverySequence, streamSequence, redelivered } = info;
    const follows = deliverySequence === this.#lastDelivery + 1;
    const isKnown = this.#held.has(streamSequence);
    const isOld = streamSequence <= this.#highestSequence && !isKnown;
    if (!follows || this.#unbrokenFrom === Infinity) this.#unbrokenFrom = deliverySequence;
    this.#lastDelivery = deliverySequence;
    this.#highestSequence = Math.max(this.#highestSequence, streamSequence);

    // Redeliveries come first, and mostly together, so each one enlarges the next pull.
    if (redelivered && !isKnown) this.#missing--;
    this.#batch = redelivered ? this.#batch + 1 : 1;
    if (!redelivered) this.#pullAt = performance.now() + PULL_EVERY_MS;
    this.#isIntact &&= follows && !isOld;
    return follows && !isOld;
  }

  /** How many messages to ask for while some are missing. */
  wanted(): number {
    return performance.now() < this.#pullAt ? 0 : Math.min(this.#batch, Math.max(0, this.#missing));
  }

  /** A recovery begins. With `isIntact`, nothing is known to have gone astray so far. */
  begin(isIntact: boolean): void {
    this.#isIntact = isIntact;
    this.#heldSince = this.#held.size === 0 ? performance.now() : -Infinity;
    this.#trustMs = TRUST_MS;
  }

  /** Called as the server is asked what is unacked. Returns the check to make of its answer. */
  asking(): (info: js.ConsumerInfo | undefined) => Finding {
    const heldBefore = [...this.#held.values()];
    return (info) => this.#compare(info, heldBefore);
  }

  /** All that was held has been handed back, to see which of it the server delivers again. */
  handedBack(): void {
    this.#isIntact = false;
    this.#heldSince = performance.now();
    this.#trustMs *= 2;
    this.#pullAt = 0;
  }

  #compare(info: js.ConsumerInfo | undefined, heldBefore: Delivery[]): Finding {
    // Pulling is how a consumer that is gone gets noticed.
    this.#missing = 1;
    if (!info || (info.cluster?.name && !info.cluster.leader)) return "missing";
    const { delivered } = info;
    const held = this.#held;
    const inHand = [...held.keys()].filter((seq) => seq <= delivered.stream_seq).length;
    this.#missing = info.num_ack_pending - inHand;
    // A server that has lost its latest state will deliver these again, after older ones.
    if (heldBefore.some(({ msg }) => msg.seq > delivered.stream_seq)) return "doubtful";
    const hasGapSince = held.size > inHand && this.#unbrokenFrom > delivered.consumer_seq + 1;
    if (this.#missing > 0 || hasGapSince) return "missing";
    if (this.#isIntact && this.#lastDelivery >= delivered.consumer_seq) return "intact";

    // A held message that the stream has removed since, or that an earlier owner has acked, would
    // be counted in the place of one that is missing.
    if (held.size > 0 && performance.now() - this.#heldSince > this.#trustMs) return "doubtful";
    if (held.size === inHand) this.#lastDelivery = delivered.consumer_seq;
    this.#highestSequence = Math.max(delivered.stream_seq, ...held.keys());
    this.#batch = 1;
    return "complete";
  }
}
