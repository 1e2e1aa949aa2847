import { BusyMap } from "../../internal/async/busy_map.ts";
import { type Connection, publishUnlessClosing } from "../../internal/connection.ts";
import type { Delivery } from "../consume/delivery.ts";
import { ReplyInbox } from "../reply_inbox.ts";

/** An ack that has had no reply for this long is sent again. */
const RESEND_MS = 1000;
/** Each of a key's acks takes a round trip, and a handover waits for them all. */
const MOST_WAITING = 250;

/** An ack or a term that is on its way. */
class SentAck {
  id = 0;
  readonly delivery: Delivery;
  /** When it was last sent, by `performance.now()`. */
  at = NaN;

  constructor(delivery: Delivery) {
    this.delivery = delivery;
  }
}

/**
 * Sends each key's acks in order, the next only when the last is confirmed. So whatever is lost,
 * the messages of a key that the server delivers again are always its newest, with none left out.
 */
export class AckOrder {
  readonly #nc: Connection;
  readonly #maySend: () => boolean;
  readonly #onConfirmed: () => void;
  /** By key, the delivery whose ack is on its way, and then the finished ones behind it. */
  readonly #byKey = new BusyMap<string, Delivery[]>();
  readonly #sent: ReplyInbox<SentAck>;
  /** The keys that have more acks waiting than they should. */
  readonly #behind = new Set<string>();
  /** How many acks have been confirmed. */
  confirmedAcks = 0;
  readonly #resender: ReturnType<typeof setInterval>;

  constructor(nc: Connection, maySend: () => boolean, onConfirmed: () => void) {
    this.#nc = nc;
    this.#maySend = maySend;
    this.#onConfirmed = onConfirmed;
    // A status, such as "no responders", confirms nothing.
    this.#sent = new ReplyInbox(nc, (ack, reply) => reply.headers?.code || this.#confirmed(ack));
    this.#resender = setInterval(() => {
      const dueAt = performance.now() - RESEND_MS;
      for (const ack of this.#sent.values()) if (ack.at <= dueAt && maySend()) this.#publish(ack);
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
    const inDoubt = this.#sent.values();
    for (const ack of inDoubt) this.#sent.delete(ack);
    this.#byKey.clear();
    this.#behind.clear();
    return inDoubt.map(({ delivery }) => delivery);
  }

  close(): void {
    clearInterval(this.#resender);
    this.#sent.close();
    this.reset();
  }

  #send(delivery: Delivery): void {
    if (!this.#maySend()) return;
    const ack = new SentAck(delivery);
    this.#sent.add(ack);
    this.#publish(ack);
  }

  #publish(ack: SentAck): void {
    const { msg, ackKind } = ack.delivery;
    ack.at = performance.now();
    const reply = this.#sent.subjectFor(ack);
    publishUnlessClosing(this.#nc, msg.ackSubject, ackKind === "ack" ? "+ACK" : "+TERM", { reply });
  }

  #confirmed(ack: SentAck): void {
    const { delivery } = ack;
    this.#sent.delete(ack);
    this.confirmedAcks++;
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
