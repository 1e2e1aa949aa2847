import { Condition } from "../../internal/async/condition.ts";
import { readAckSubject } from "../stored_msg.ts";
import type { Delivery } from "../consume/delivery.ts";
import { envelopeOf, pack, type ParkedMessage } from "./parked_message.ts";
import type { ParkingLot } from "./parking_lot.ts";

/** What a copier needs of its partition. */
export interface CopierHost {
  readonly lot: ParkingLot;
  /**
   * Its `deferred` counts the messages in line, so that they leave room for others to be pulled.
   */
  readonly consumer: { deferred: number };
  /** Whether the lease holds, and the partition is in no recovery or handover. */
  isWorking(): boolean;
  readonly partition: {
    /** The sequences of the key's finished messages whose acks the server has yet to confirm. */
    unackedOf(key: string): number[];
    /** Acks the original, in its turn. */
    ack(delivery: Delivery): void;
  };
}

/** What a copier tells its key. */
export interface CopierListener {
  /** Awaited after each new copy, before its original is acked. */
  stored(original: Delivery, copy: Omit<ParkedMessage, "data">): Promise<void>;
  /** The subject has no message. */
  foundEmpty(): void;
  /** It has stopped, or has to try again later. */
  idle(): void;
}

/** What the newest copy says of the originals that the server may deliver again. */
interface Newest {
  position: number;
  /**
   * When its original was stored. A later message with one of those sequences is of a new stream.
   */
  storedAt: number;
  sequences: number[];
}

const RETRY_MS = 1000;
/** Each copy lists its key's unconfirmed acks, so copying waits while there are more than this. */
const MAX_UNACKED = 8;
const ACKS_CHECK_MS = 20;

/**
 * Copies one key's messages to its subject, one at a time, and acks each when its copy is stored.
 */
export class Copier {
  readonly #subject: string;
  readonly #host: CopierHost;
  readonly #listener: CopierListener;
  #line: Delivery[] = [];
  #newest: Newest | undefined;
  /** The position of the subject's last message, or 0 for none. It is unknown after a failure. */
  #last: number | undefined;
  /** The original whose copy was sent, while it is not known to be stored. */
  #inDoubt: Delivery | undefined;
  #isStopped = false;
  #work: Promise<void> | undefined;
  #rest: Condition | undefined;

  constructor(subject: string, host: CopierHost, listener: CopierListener) {
    this.#subject = subject;
    this.#host = host;
    this.#listener = listener;
  }

  get isBusy(): boolean {
    return !!this.#work;
  }

  /** Puts the key's next message in line. */
  add(delivery: Delivery): void {
    delivery.job = undefined;
    this.#line.push(delivery);
    this.#host.consumer.deferred++;
    if (!this.#isStopped) this.start();
  }

  start(): void {
    this.#isStopped = false;
    if (this.#line.length > 0) this.#work ??= this.#copyAll();
  }

  /** Messages stay in line until `start`. Resolves when no copy is on its way. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#rest?.notify();
    await this.#work;
  }

  /** Empties the line, and returns it. */
  clear(): Delivery[] {
    const line = this.#line;
    this.#line = [];
    this.#host.consumer.deferred -= line.length;
    this.#rest?.notify();
    return line;
  }

  /** Notes a copy that has been read or stored. */
  saw({ position, envelope }: Omit<ParkedMessage, "data">): void {
    if (position <= (this.#newest?.position ?? 0)) return;
    const { streamSequence, timestampNanos: storedAt } = readAckSubject(envelope.ack);
    this.#newest = { position, storedAt, sequences: [streamSequence, ...envelope.unacked ?? []] };
  }

  /** Acks the message if it was copied or finished before, and only its ack was lost. */
  ackIfCopied(delivery: Delivery): boolean {
    if (!this.#wasCopied(delivery)) return false;
    // Its stored history is the copy's now, and must outlast this ack.
    delivery.stored = undefined;
    this.#host.partition.ack(delivery);
    return true;
  }

  #wasCopied({ msg: { info } }: Delivery): boolean {
    const newest = this.#newest;
    return !!newest?.sequences.includes(info.streamSequence) &&
      info.timestampNanos <= newest.storedAt;
  }

  async #copyAll(): Promise<void> {
    // The messages that arrive together are put in line first.
    await undefined;
    for (let failures = 0; this.#mayCopy() && this.#line.length > 0;) {
      const [delivery] = this.#line;
      try {
        if (delivery.state === "held") await this.#copy(delivery);
        else this.#shift(delivery);
        if (this.#line[0] !== delivery) failures = 0;
      } catch (error) {
        this.#last = undefined;
        // One failure is usual: the subject's last message may have just been run and removed.
        if (++failures === 1) continue;
        this.#host.lot.reportFailure("copy", error);
        this.#listener.idle();
        await this.#wait(RETRY_MS);
      }
    }
    this.#work = undefined;
    this.#listener.idle();
  }

  /** Takes the next step for the first in line. After each wait, the caller looks again. */
  async #copy(delivery: Delivery): Promise<void> {
    const { stream } = this.#host.lot;
    const { msg, key } = delivery;
    if (this.#last === undefined) return this.#readLast();
    if (this.ackIfCopied(delivery)) return this.#shift(delivery);

    const unacked = this.#host.partition.unackedOf(key!);
    if (unacked.length > MAX_UNACKED) return this.#wait(ACKS_CHECK_MS);
    const envelope = envelopeOf(msg, delivery.userKey!, unacked);
    this.#inDoubt = delivery;
    const position = await stream.append(this.#subject, pack(envelope, msg.data), this.#last);
    this.#inDoubt = undefined;
    this.#last = position;
    this.saw({ position, envelope });
    await this.#listener.stored(delivery, { position, envelope });
    this.#host.partition.ack(delivery);
    this.#shift(delivery);
  }

  async #readLast(): Promise<void> {
    const last = await this.#host.lot.stream.last(this.#subject);
    const sent = this.#inDoubt;
    this.#inDoubt = undefined;
    this.#last = last?.position ?? 0;
    if (!last) return this.#listener.foundEmpty();
    this.saw(last);
    if (sent?.msg.ackSubject === last.envelope.ack) await this.#listener.stored(sent, last);
  }

  #shift(delivery: Delivery): void {
    // A recovery may have emptied the line meanwhile.
    if (this.#line[0] !== delivery) return;
    this.#line.shift();
    this.#host.consumer.deferred--;
  }

  #mayCopy(): boolean {
    return !this.#isStopped && this.#host.isWorking();
  }

  async #wait(ms: number): Promise<void> {
    if (this.#mayCopy()) await (this.#rest ??= new Condition()).wait(ms);
  }
}
