import type { History } from "./history.ts";
import type { StoredMsg } from "./stored_msg.ts";

/** What a delivery needs of the feed that holds it. */
export interface Holder {
  readonly history: History;
  readonly ackWaitMs: number;
  /** It is held no more. */
  release(delivery: Delivery): void;
}

/** While `held` it is kept alive. The other three are final, and each is one word to the server. */
type DeliveryState = "held" | "acked" | "handedBack" | "terminated";

/** A stored message, from when the server delivers it until the worker answers for it. */
export class Delivery {
  state: DeliveryState = "held";
  readonly msg: StoredMsg;
  readonly holder: Holder;
  /** The attempt that this is: the server's count of deliveries, less those known to be excused. */
  readonly attempt: number;
  /** Whether it may be what has been crashing its workers. */
  suspect = false;
  /** When its deadline was last extended; at first, when a round of keep-alives found it held. */
  extendedAt: number | undefined;

  constructor(msg: StoredMsg, holder: Holder, excused: number) {
    this.msg = msg;
    this.holder = holder;
    this.attempt = msg.info.deliveryCount - excused;
  }

  /** held → held. Tells the server that work goes on. */
  extendDeadline(): void {
    // If the process crashes, each suspect then comes back at a time of its own.
    if (this.suspect) this.msg.postpone(this.holder.ackWaitMs * (1 + Math.random()));
    else this.msg.working();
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
    if (this.state === "held") this.holder.history.noteOn(this.msg.info).excused++;
    this.retry(delayMs);
  }

  #finish(state: DeliveryState, by: "ack" | "term"): void {
    if (!this.#leave(state)) return;
    // Only redeliveries are noted: if acks do not reach the server, every message becomes one.
    if (this.msg.redelivered && !this.msg.settled) {
      this.holder.history.noteOn(this.msg.info).finished = { by, returns: 0 };
    }
    this.msg[by]();
  }

  #leave(state: DeliveryState): boolean {
    if (this.state !== "held") return false;
    this.state = state;
    this.holder.release(this);
    return true;
  }
}
