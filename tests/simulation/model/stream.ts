/** A model of a stream: its limits, its duplicate window, and the expected sequence that KV uses. */

import { EventEmitter } from "node:events";
import type { StreamConfig } from "@nats-io/jetstream";
import { type Clock, EPOCH_MS } from "../clock.ts";
import { ApiError, headerOf, matches, type Packet } from "./wire.ts";

export interface Stored extends Packet {
  seq: number;
  /** When it was stored, in nanoseconds since 1970. */
  nanos: bigint;
  /** The API's description of it, once that has been asked for. */
  description?: object;
}

/** A time as the server writes it. */
export function timeText(nanos: bigint): string {
  const rest = `${nanos % 1_000_000n}`.padStart(6, "0");
  return new Date(Number(nanos / 1_000_000n)).toISOString().replace("Z", `${rest}Z`);
}

export function nanosOf(clock: Clock): bigint {
  return BigInt(EPOCH_MS + clock.now) * 1_000_000n;
}

export class Stream extends EventEmitter<{ stored: [Stored]; removed: [Stored] }> {
  config!: StreamConfig;
  /** By sequence, in order. */
  readonly messages = new Map<number, Stored>();
  lastSeq = 0;
  readonly #created: string;
  readonly #clock: Clock;
  /** By subject, oldest first. */
  readonly #bySubject = new Map<string, Stored[]>();
  readonly #ids = new Map<string, { seq: number; at: number }>();
  #lastNanos = 0n;

  constructor(clock: Clock, config: Partial<StreamConfig>) {
    super();
    this.setMaxListeners(0);
    this.#clock = clock;
    // To make a stream takes time, so it is never as old as a message of the one that it replaces.
    this.#created = timeText(nanosOf(clock) + 1_000_000n);
    this.configure(config);
  }

  configure(given: Partial<StreamConfig>): void {
    this.config = {
      retention: "limits",
      discard: "old",
      storage: "file",
      num_replicas: 1,
      max_age: 0,
      max_bytes: -1,
      max_msg_size: -1,
      max_consumers: -1,
      consumer_limits: {},
      ...given,
      max_msgs: given.max_msgs || -1,
      max_msgs_per_subject: given.max_msgs_per_subject || -1,
      duplicate_window: given.duplicate_window || Math.min(120e9, given.max_age || Infinity),
    } as StreamConfig;
  }

  listensTo(subject: string): boolean {
    return this.config.subjects.some((pattern) => matches(pattern, subject));
  }

  /** Stores a message, and returns the publish ack. Throws the refusal. */
  store({ subject, header, data }: Packet): { seq: number; duplicate?: true } {
    const { max_msgs, max_msgs_per_subject, max_age, discard, duplicate_window } = this.config;
    const { now } = this.#clock;
    const id = headerOf({ header }, "Nats-Msg-Id");
    const earlier = this.#ids.get(id);
    if (earlier && now - earlier.at < duplicate_window / 1e6) {
      return { seq: earlier.seq, duplicate: true };
    }
    const ofSubject = this.#bySubject.get(subject) ?? [];
    const last = ofSubject.at(-1)?.seq ?? 0;
    const expected = headerOf({ header }, "Nats-Expected-Last-Subject-Sequence");
    if (expected && Number(expected) !== last) {
      throw new ApiError(400, 10071, `wrong last sequence: ${last}`);
    }
    const expectedLast = headerOf({ header }, "Nats-Expected-Last-Sequence");
    if (expectedLast && Number(expectedLast) !== this.lastSeq) {
      throw new ApiError(400, 10071, `wrong last sequence: ${this.lastSeq}`);
    }
    if (discard === "new" && this.messages.size === max_msgs) {
      throw new ApiError(503, 10077, "maximum messages exceeded");
    }

    const seq = ++this.lastSeq;
    // Messages of one millisecond are a microsecond apart.
    const [time, next] = [nanosOf(this.#clock), this.#lastNanos + 1000n];
    const nanos = this.#lastNanos = time > next ? time : next;
    const stored = { subject, header, data, seq, nanos };
    this.messages.set(seq, stored);
    this.#bySubject.set(subject, [...ofSubject, stored]);
    if (id) this.#ids.set(id, { seq, at: now });
    if (ofSubject.length === max_msgs_per_subject) this.remove(ofSubject[0].seq);
    if (max_msgs > 0 && this.messages.size > max_msgs) this.remove(this.firstSeq);
    if (max_age) this.#clock.after(max_age / 1e6, () => this.remove(seq));
    this.emit("stored", stored);
    return { seq };
  }

  /** Returns whether there was such a message. */
  remove(seq: number): boolean {
    const stored = this.messages.get(seq);
    if (!stored) return false;
    this.messages.delete(seq);
    const { subject } = stored;
    this.#bySubject.set(subject, this.#bySubject.get(subject)!.filter((one) => one !== stored));
    this.emit("removed", stored);
    return true;
  }

  /** Removes those below a sequence, and returns how many. */
  purge(filter = ">", below = Infinity): number {
    const purged = [...this.messages.values()].filter(({ subject, seq }) =>
      seq < below && matches(filter, subject)
    );
    for (const { seq } of purged) this.remove(seq);
    return purged.length;
  }

  /** The last message on a subject that has no wildcard. */
  lastOn(subject = ""): Stored | undefined {
    return this.#bySubject.get(subject)?.at(-1);
  }

  get firstSeq(): number {
    return this.messages.keys().next().value ?? (this.lastSeq && this.lastSeq + 1);
  }

  /** With a filter, it counts the messages of each subject that matches. */
  info(filter?: string) {
    const [first, last] = [this.messages.get(this.firstSeq), this.#lastNanos];
    const counts = [...this.#bySubject].filter(([, { length }]) => length > 0)
      .map(([subject, { length }]) => [subject, length] as const);
    const state = {
      messages: this.messages.size,
      bytes: this.messages.values().reduce((sum, { data }) => sum + data.length, 0),
      first_seq: this.firstSeq,
      first_ts: timeText(first?.nanos ?? 0n),
      last_seq: this.lastSeq,
      last_ts: timeText(last),
      num_deleted: (first ? this.lastSeq + 1 - first.seq - this.messages.size : 0) || undefined,
      num_subjects: counts.length || undefined,
      subjects: filter &&
        Object.fromEntries(counts.filter(([subject]) => matches(filter, subject))),
    };
    const total = Object.keys(state.subjects ?? {}).length;
    return { config: this.config, created: this.#created, state, total };
  }
}
