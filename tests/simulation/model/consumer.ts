/** A model of a pull consumer: its waiting requests, its unacked messages and their timers. */

import { EventEmitter } from "node:events";
import type { ConsumerConfig } from "@nats-io/jetstream";
import type { Clock, Timer } from "../clock.ts";
import { nanosOf, type Stored, type Stream, timeText } from "./stream.ts";
import { matches, type Packet, status } from "./wire.ts";

/** What a consumer needs of the server. */
export interface Outlet {
  send(packet: Packet, to?: string): boolean;
  hasInterest(subject: string): boolean;
}

interface Request {
  reply: string;
  /** How many messages and bytes it still takes. 0 bytes is no limit. */
  batch: number;
  bytes: number;
  expiry?: Timer;
  heartbeat?: Timer;
}

interface Unacked {
  deliveries: number;
  /** The consumer sequence of its first delivery. */
  firstDelivery: number;
  deadline?: Timer;
}

export type AckKind = "+ACK" | "+TERM";

/** What an ack subject says of its delivery. */
export interface Delivered {
  streamSeq: number;
  consumerSeq: number;
  nanos: string;
}

type Events = {
  delivered: [Stored, deliveries: number];
  acked: [Stored, AckKind, wasForAnother: boolean];
  /** It has used up `max_deliver`, and is not delivered again. */
  exhausted: [Stored];
  idle: [];
};

export class Consumer extends EventEmitter<Events> {
  config!: ConsumerConfig;
  /** By stream sequence. */
  readonly unacked = new Map<number, Unacked>();
  /** The sequences that are due again. They go out before any new message. */
  readonly #due = new Set<number>();
  #waiting: Request[] = [];
  /** The last sequences that were delivered. */
  readonly #delivered = { consumer_seq: 0, stream_seq: 0 };
  #idleTimer: Timer | undefined;
  readonly #created: string;

  constructor(
    readonly clock: Clock,
    readonly outlet: Outlet,
    readonly stream: Stream,
    config: Partial<ConsumerConfig>,
  ) {
    super();
    this.#created = timeText(nanosOf(clock));
    this.configure(config);
    this.#delivered.stream_seq = this.#startSeq() - 1;
    stream.on("stored", this.#serve).on("removed", this.#onRemoved);
    this.#watchForIdleness();
  }

  configure(given: Partial<ConsumerConfig>): void {
    const acks = given.ack_policy === "explicit";
    this.config = {
      name: given.durable_name,
      deliver_policy: "all",
      max_deliver: -1,
      ...acks && { ack_wait: 30e9, max_ack_pending: 1000 },
      ...!given.durable_name && { inactive_threshold: 5e9 },
      ...given,
    } as ConsumerConfig;
    this.#serve();
  }

  /** A request to `CONSUMER.MSG.NEXT`. */
  pull(reply: string, body: string): void {
    const { batch, expires, max_bytes = 0, idle_heartbeat } = JSON.parse(body);
    const { max_batch } = this.config;
    if (max_batch && batch > max_batch) {
      return void this.outlet.send(status(reply, `409 Exceeded MaxRequestBatch of ${max_batch}`));
    }
    const request: Request = { reply, batch, bytes: max_bytes };
    this.#waiting.push(request);
    this.#watchForIdleness();
    const timeOut = () => this.#end(request, "408 Request Timeout");
    // One that expires within a millisecond has done so before it can be served.
    if (expires < 1e6 && expires > 0) return timeOut();
    if (expires) request.expiry = this.clock.after(expires / 1e6, timeOut);
    if (idle_heartbeat) this.#beat(request, idle_heartbeat / 1e6);
    this.#serve();
  }

  /**
   * A message to a delivery's ack subject. Returns whether the server replies to it. The stored time
   * in that subject decides nothing.
   */
  acknowledge({ streamSeq: seq, consumerSeq, nanos }: Delivered, text: string): boolean {
    const [kind, detail] = text.split(" ");
    const stored = this.unacked.has(seq) && this.stream.messages.get(seq);
    if (kind === "+WPI") {
      if (stored) this.#redeliverAfter(seq, this.config.ack_wait!);
    } else if (kind === "-NAK") {
      const isCurrent = consumerSeq > this.#ackFloor.consumer_seq &&
        consumerSeq <= this.#delivered.consumer_seq + 1;
      if (isCurrent) this.nak(seq, detail && JSON.parse(detail).delay);
    } else if (stored) {
      this.#forget(seq);
      this.emit("acked", stored, kind === "+TERM" ? kind : "+ACK", nanos !== `${stored.nanos}`);
      if (this.stream.config.retention === "workqueue") this.stream.remove(seq);
      this.#serve();
    } else return seq <= this.#delivered.stream_seq;
    return true;
  }

  nak(seq: number, delayNanos?: number): void {
    if (!this.unacked.has(seq)) return;
    if (delayNanos) {
      this.#due.delete(seq);
      this.#redeliverAfter(seq, delayNanos);
    } else this.#becomeDue(seq);
  }

  /** As at a restart or an election: the waiting requests get no answer, ever. */
  forgetRequests(): void {
    for (const request of this.#waiting) this.#end(request);
  }

  delete(): void {
    for (const request of this.#waiting) {
      this.#end(request);
      this.outlet.send(status(request.reply, "409 Consumer Deleted"));
    }
    for (const seq of this.unacked.keys()) this.#forget(seq);
    this.#idleTimer?.cancel();
    this.stream.off("stored", this.#serve).off("removed", this.#onRemoved);
  }

  /** The messages that it has yet to deliver for the first time. */
  undelivered(): Stored[] {
    const { stream_seq } = this.#delivered;
    if (stream_seq >= this.stream.lastSeq) return [];
    return [...this.stream.messages.values()].filter((one) =>
      one.seq > stream_seq && this.#reads(one)
    );
  }

  info() {
    return {
      stream_name: this.stream.config.name,
      name: this.config.name,
      created: this.#created,
      config: this.config,
      delivered: this.#delivered,
      ack_floor: this.#ackFloor,
      num_ack_pending: this.unacked.size,
      num_waiting: this.#waiting.length,
      num_pending: this.undelivered().length,
    };
  }

  get #ackFloor() {
    const [oldest] = this.unacked;
    if (!oldest) return this.#delivered;
    return { consumer_seq: oldest[1].firstDelivery - 1, stream_seq: oldest[0] - 1 };
  }

  #reads({ subject }: Stored): boolean {
    const { filter_subject, filter_subjects = [filter_subject || ">"] } = this.config;
    return filter_subjects.some((filter) => matches(filter, subject));
  }

  #startSeq(): number {
    const { deliver_policy, opt_start_seq } = this.config;
    if (deliver_policy === "all") return this.stream.firstSeq || 1;
    if (deliver_policy === "new") return this.stream.lastSeq + 1;
    if (deliver_policy === "by_start_sequence") return opt_start_seq!;
    throw new Error(`the model has no deliver_policy ${deliver_policy}`);
  }

  /** Fills the waiting requests, in turn, for as long as there are messages. */
  readonly #serve = (): void => {
    for (let stored; this.#waiting.length > 0 && (stored = this.#next());) {
      const [request] = this.#waiting;
      if (this.outlet.hasInterest(request.reply)) this.#deliver(stored, request);
      else this.#end(request);
    }
  };

  #next(): Stored | undefined {
    const [due] = this.#due;
    if (due) return this.stream.messages.get(due);
    const { max_ack_pending = -1 } = this.config;
    if (max_ack_pending < 0 || this.unacked.size < max_ack_pending) return this.undelivered()[0];
  }

  #deliver(stored: Stored, request: Request): void {
    const { seq, subject, header = "", data, nanos } = stored;
    const earlier = this.unacked.get(seq);
    const deliveries = (earlier?.deliveries ?? 0) + 1;
    const consumerSeq = this.#delivered.consumer_seq + 1;
    const pending = this.undelivered().length - (earlier ? 0 : 1);
    const names = `${this.stream.config.name}.${this.config.name}`;
    const reply = `$JS.ACK.${names}.${deliveries}.${seq}.${consumerSeq}.${nanos}.${pending}`;
    const size = subject.length + reply.length + header.length + data.length;
    const limitsBytes = request.bytes > 0;
    if (limitsBytes && size > request.bytes) {
      return this.#end(request, "409 Message Size Exceeds MaxBytes");
    }

    this.#delivered.consumer_seq = consumerSeq;
    if (!earlier) this.#delivered.stream_seq = seq;
    if (this.config.ack_policy === "explicit") {
      this.#due.delete(seq);
      this.unacked.set(seq, { firstDelivery: consumerSeq, ...earlier, deliveries });
      this.#redeliverAfter(seq, this.config.ack_wait!);
    }
    this.outlet.send({ subject, reply, header, data }, request.reply);
    this.emit("delivered", stored, deliveries);

    request.batch--;
    if (limitsBytes) request.bytes -= size;
    if (limitsBytes && request.bytes === 0) this.#end(request);
    else if (request.batch === 0) this.#end(request, limitsBytes ? "409 Batch Completed" : "");
    else this.#waiting.push(this.#waiting.shift()!);
  }

  #redeliverAfter(seq: number, nanos: number): void {
    const unacked = this.unacked.get(seq)!;
    unacked.deadline?.cancel();
    unacked.deadline = this.clock.after(nanos / 1e6, () => this.#becomeDue(seq));
  }

  #becomeDue(seq: number): void {
    const { max_deliver = -1 } = this.config;
    if (max_deliver > 0 && this.unacked.get(seq)!.deliveries >= max_deliver) {
      this.#forget(seq);
      this.emit("exhausted", this.stream.messages.get(seq)!);
    } else this.#due.add(seq);
    this.#serve();
  }

  #forget(seq: number): void {
    this.unacked.get(seq)?.deadline?.cancel();
    this.unacked.delete(seq);
    this.#due.delete(seq);
  }

  /** A message that the stream has removed counts as acked. */
  readonly #onRemoved = ({ seq }: Stored): void => {
    this.#forget(seq);
    // Not at once: a purge removes all its messages before any more is delivered.
    this.clock.after(0, this.#serve);
  };

  #end(request: Request, why = ""): void {
    request.expiry?.cancel();
    request.heartbeat?.cancel();
    this.#waiting = this.#waiting.filter((one) => one !== request);
    const left = { "Nats-Pending-Messages": request.batch, "Nats-Pending-Bytes": request.bytes };
    if (why) this.outlet.send(status(request.reply, why, left));
    this.#watchForIdleness();
  }

  #beat(request: Request, everyMs: number): void {
    request.heartbeat = this.clock.after(everyMs, () => {
      const { consumer_seq, stream_seq } = this.#delivered;
      const last = { "Nats-Last-Consumer": consumer_seq, "Nats-Last-Stream": stream_seq };
      this.outlet.send(status(request.reply, "100 Idle Heartbeat", last));
      this.#beat(request, everyMs);
    });
  }

  #watchForIdleness(): void {
    const { inactive_threshold } = this.config;
    this.#idleTimer?.cancel();
    if (!inactive_threshold || this.#waiting.length > 0) return;
    this.#idleTimer = this.clock.after(inactive_threshold / 1e6, () => this.emit("idle"));
  }
}
