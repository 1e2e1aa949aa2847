import type * as js from "@nats-io/jetstream";
import type { Delivery } from "../consume/delivery.ts";
import type { Feed } from "../consume/feed.ts";
import type { StoredMsg } from "../consume/stored_msg.ts";

/** While missing messages are not yet due, a pull brings new ones, so pulls are this far apart. */
const PULL_EVERY_MS = 250;

/**
 * Watches a partition's deliveries for any that went astray, and after that knows when every message
 * that is unacked on the server is in hand again. Only then can they be run in order.
 */
export class Recovery {
  readonly #feed: Feed;
  /** The first and the last delivery sequence of the latest run of deliveries with no gap. */
  #unbrokenFrom = Infinity;
  #lastDelivery = 0;
  #highestSequence = 0;
  /** How many unacked messages were not in hand at the last check. */
  #missing = 0;
  #pullAt = 0;
  #batch = 1;

  constructor(feed: Feed) {
    this.#feed = feed;
  }

  /** Notes a message that has arrived. Returns whether it is simply the next one. */
  saw({ info }: StoredMsg): boolean {
    const { deliverySequence, streamSequence, redelivered } = info;
    const follows = deliverySequence === this.#lastDelivery + 1;
    const isKnown = this.#feed.held.has(streamSequence);
    const isOld = streamSequence <= this.#highestSequence && !isKnown;
    if (!follows || this.#unbrokenFrom === Infinity) this.#unbrokenFrom = deliverySequence;
    this.#lastDelivery = deliverySequence;
    this.#highestSequence = Math.max(this.#highestSequence, streamSequence);

    // Redeliveries come first, and mostly together, so each one enlarges the next pull.
    if (redelivered && !isKnown) this.#missing--;
    this.#batch = redelivered ? this.#batch + 1 : 1;
    if (!redelivered) this.#pullAt = performance.now() + PULL_EVERY_MS;
    return follows && !isOld;
  }

  /** How many messages to ask for while some are missing. */
  wanted(): number {
    return performance.now() < this.#pullAt ? 0 : Math.min(this.#batch, Math.max(0, this.#missing));
  }

  /** Asks the server what is unacked. Resolves to a check, to be made at once, of whether all is here. */
  async ask(): Promise<() => boolean> {
    const heldBefore = [...this.#feed.held.values()];
    const info = await this.#feed.info();
    return () => this.#isComplete(info, heldBefore);
  }

  #isComplete(info: js.ConsumerInfo | undefined, heldBefore: Delivery[]): boolean {
    // Pulling is how a consumer that is gone gets noticed.
    this.#missing = 1;
    if (!info || (info.cluster?.name && !info.cluster.leader)) return false;
    const { delivered, ack_floor: floor } = info;
    // A server that lost its latest state will deliver these again, after older ones.
    const forgotten = heldBefore.filter(({ msg }) => msg.seq > delivered.stream_seq);
    // An earlier owner's acks may have arrived after these were delivered here.
    const acked = heldBefore.filter(({ msg }) => msg.seq <= floor.stream_seq);
    for (const delivery of [...forgotten, ...acked]) delivery.handBack();

    const inHand = [...this.#feed.held.keys()].filter((seq) => seq <= delivered.stream_seq).length;
    this.#missing = info.num_ack_pending - inHand;
    const hasGapSince = this.#feed.held.size > inHand &&
      this.#unbrokenFrom > delivered.consumer_seq + 1;
    if (this.#missing > 0 || hasGapSince || forgotten.length > 0) return false;

    if (this.#feed.held.size === inHand) this.#lastDelivery = delivered.consumer_seq;
    this.#highestSequence = Math.max(delivered.stream_seq, ...this.#feed.held.keys());
    this.#batch = 1;
    return true;
  }
}
