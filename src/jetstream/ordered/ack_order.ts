import { BusyMap } from "../../internal/async/busy_map.ts";
import {
  type Connection,
  publishUnlessClosing,
  type Subscription,
} from "../../internal/connection.ts";
import { inboxOf } from "../../internal/watch.ts";
import type { Delivery } from "../consume/delivery.ts";

/** An ack that has had no confirmation for this long is sent again. */
const RESEND_MS = 1000;
/** Each of a key's acks takes a round trip, and a handover waits for them all. */
const MOST_WAITING = 250;

/**
 * Sends each key's acks in order, the next only when the last is confirmed. So whatever is lost,
 * the messages of a key that the server delivers again are always its newest, with none left out.
 */
export class AckOrder {
  readonly #nc: Connection;
  readonly #inbox: string;
  readonly #subscription: Subscription;
  readonly #maySend: () => boolean;
  readonly #onConfirmed: () => void;
  /** By key, the delivery whose ack is on its way, and then the finished ones behind it. */
  readonly #byKey = new BusyMap<string, Delivery[]>();
  /** By stream sequence, the acks that are on their way. */
  readonly #sent = new BusyMap<number, { delivery: Delivery; at: number }>();
  /** The keys that have more acks waiting than they should. */
  readonly #behind = new Set<string>();
  /** How many acks have been confirmed. */
  confirmations = 0;
  readonly #resender: ReturnType<typeof setInterval>;

  constructor(nc: Connection, maySend: () => boolean, onConfirmed: () => void) {
    this.#nc = nc;
    this.#maySend = maySend;
    this.#onConfirmed = onConfirmed;
    this.#inbox = `${inboxOf(nc)}.`;
    this.#subscription = nc.subscribe(`${this.#inbox}*`, {
      callback: (error, reply) => {
        // A status, such as "no responders", is no confirmation.
        if (error || reply.headers?.code) return;
        this.#confirmed(Number(reply.subject.slice(this.#inbox.length)));
      },
    });
    this.#resender = setInterval(() => {
      const dueAt = performance.now() - RESEND_MS;
      for (const { delivery, at } of this.#sent.values()) if (at <= dueAt) this.#send(delivery);
    }, RESEND_MS / 2);
  }

  /** Whether every ack is confirmed. */
  get isSettled(): boolean {
    return this.#sent.size === 0;
  }

  /** Whether a key's work has run so far ahead of its acks that no more should be pulled. */
  get isBehind(): boolean {
    return this.#behind.size > 0;
  }

  /** Sends a finished delivery's ack, in its turn. */
  add(delivery: Delivery): void {
    const { key } = delivery;
    const line = key === undefined ? undefined : this.#byKey.get(key);
    if (line) return void (line.push(delivery) > MOST_WAITING + 1 && this.#behind.add(key!));
    if (key !== undefined) this.#byKey.set(key, [delivery]);
    this.#send(delivery);
  }

  /** The sequences of the key's messages whose acks are on their way, or wait their turn. */
  unconfirmedOf(key: string): number[] {
    return this.#byKey.get(key)?.map(({ msg }) => msg.seq) ?? [];
  }

  /** Forgets all acks. Returns those that were sent, which the server may or may not have. */
  reset(): Delivery[] {
    const inDoubt = this.#sent.values().map(({ delivery }) => delivery);
    this.#sent.clear();
    this.#byKey.clear();
    this.#behind.clear();
    return inDoubt;
  }

  close(): void {
    clearInterval(this.#resender);
    this.#subscription.unsubscribe();
    this.reset();
  }

  #send(delivery: Delivery): void {
    const { seq, ackSubject } = delivery.msg;
    if (!this.#maySend()) return;
    this.#sent.set(seq, { delivery, at: performance.now() });
    const payload = delivery.ackKind === "ack" ? "+ACK" : "+TERM";
    publishUnlessClosing(this.#nc, ackSubject, payload, { reply: this.#inbox + seq });
  }

  #confirmed(sequence: number): void {
    const delivery = this.#sent.get(sequence)?.delivery;
    if (!delivery) return;
    this.#sent.delete(sequence);
    this.confirmations++;
    delivery.release();
    if (delivery.key !== undefined) {
      const line = this.#byKey.get(delivery.key)!;
      line.shift();
      if (line.length === MOST_WAITING + 1) this.#behind.delete(delivery.key);
      if (line.length > 0) this.#send(line[0]);
      else this.#byKey.delete(delivery.key);
    }
    this.#onConfirmed();
  }
}
