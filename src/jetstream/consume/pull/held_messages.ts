import type * as js from "@nats-io/jetstream";
import { BusyMap } from "../../../internal/async/busy_map.ts";
import type { Scheduler } from "../../../run/scheduler.ts";
import { ifFound } from "../../manager.ts";
import { notice } from "../../notice.ts";
import type { StoredMsg } from "../../stored_msg.ts";
import { deliveredAgain } from "../attempts.ts";
import { Delivery } from "../delivery.ts";
import { type Note, RedeliveryNotes } from "../redelivery_notes.ts";

/** What the held messages need of the worker. */
export interface HeldMessagesHost {
  readonly manager: Pick<js.JetStreamManager, "streams">;
  readonly settings: { stream: string };
  readonly scheduler: Pick<Scheduler, "drop" | "isDeferred">;
  report(error: Error): void;
}

/** The unfinished messages of one key that are held. */
export interface HeldKey {
  first: Delivery;
  messages: number;
  bytes: number;
}

/** The longest time between two in-progress acks of a message. */
const MAX_EXTEND_MS = 5000;
/** How often the messages that have been held for this long are looked for in the stream. */
const SEARCH_MS = 5000;
/** How many messages are looked up in one search, and how many of them at once. */
const MOST_LOOK_UPS = 1000;
const AT_ONCE = 20;
/** A stored time is rounded on its way to a number. */
const SAME_TIME_MS = 2;

/**
 * One consumer's deliveries by stream sequence, from their arrival until their ack, term or nak. It
 * extends their deadlines, and drops those that the stream removes, of which the server says
 * nothing.
 */
export class HeldMessages extends BusyMap<number, Delivery> {
  bytes = 0;
  /** How many have been released in all. */
  released = 0;
  /** Those whose payloads have been freed. */
  readonly emptied = new Set<Delivery>();
  /** It names the consumer in reports. */
  readonly #title: string;
  readonly #host: HeldMessagesHost;
  readonly #notes = new RedeliveryNotes();
  /** The highest sequence and the latest stored time of all that has come. */
  readonly #newest = { sequence: 0, time: 0 };
  /** The sequences that were held at the last search. The next looks for those that are left. */
  #lastSearch: { at: number; sequences: number[] } = { at: 0, sequences: [] };
  /** By delivery, how many messages the stream had removed when it was last found there. */
  readonly #foundAt = new WeakMap<Delivery, number>();
  #mayLookUp = true;
  #reportedLostAcks = false;
  #reportedRemovals = false;

  constructor(title: string, host: HeldMessagesHost) {
    super();
    this.#title = title;
    this.#host = host;
  }

  /** Holds a message that has arrived. One that is held or finished already is not to run again. */
  add(msg: StoredMsg): Delivery | "already held" | "already finished" {
    const note = this.#notes.recall(msg.info);
    const earlier = this.get(msg.seq);
    if (earlier && !earlier.msg.settled) {
      earlier.msg.ackSubject = msg.ackSubject;
      earlier.attempts = deliveredAgain(earlier.attempts, msg.info.deliveryCount);
      return "already held";
    }
    if (note?.finished) {
      this.#ackAgain(msg, note.finished);
      return "already finished";
    }
    const delivery = new Delivery(msg, note, this.#notes, this.#release);
    this.set(msg.seq, delivery);
    this.bytes += msg.bytes;
    return delivery;
  }

  /** The keys whose first message has failed, was postponed, or is held back by an outage. */
  waitingKeys(): HeldKey[] {
    const keys = new Map<string, HeldKey>();
    for (const delivery of this.values()) {
      const { key, state, job, msg } = delivery;
      if (key === undefined || state !== "held" || !job) continue;
      const held = keys.get(key) ?? { first: delivery, messages: 0, bytes: 0 };
      keys.set(key, held);
      if (msg.seq < held.first.msg.seq) held.first = delivery;
      held.messages++;
      held.bytes += msg.bytes;
    }
    const { scheduler } = this.#host;
    return [...keys.values()].filter(({ first }) =>
      first.notBefore > 0 || scheduler.isDeferred(first.job!)
    );
  }

  /** Frees a delivery's payload. It still gets in-progress acks, and can then only be nakked. */
  dropPayload(delivery: Delivery): void {
    this.bytes -= delivery.msg.bytes;
    delivery.msg = delivery.msg.withoutPayload();
    delivery.job = undefined;
    this.emptied.add(delivery);
  }

  /**
   * Calls `extend` for each that is due an in-progress ack. Returns whether any was here last time.
   */
  extendDeadlines(ackWaitMs: number, extend: (delivery: Delivery) => void): boolean {
    const now = performance.now();
    const everyMs = Math.min(ackWaitMs / 5, MAX_EXTEND_MS);
    let holdsForLong = false;
    for (const delivery of this.values()) {
      holdsForLong ||= delivery.extendedAt !== undefined;
      if (now - (delivery.extendedAt ??= now) < everyMs) continue;
      extend(delivery);
      delivery.extendedAt = now;
    }
    return holdsForLong;
  }

  /**
   * Notes a message that has come. A later one with an earlier one's sequence is of a new stream.
   */
  showsNewStream({ info }: StoredMsg): boolean {
    const { streamSequence: sequence, timestampNanos: time, redelivered } = info;
    const newest = this.#newest;
    const isNew = sequence <= newest.sequence && time > newest.time &&
      (!redelivered || this.has(sequence));
    newest.sequence = isNew ? sequence : Math.max(newest.sequence, sequence);
    newest.time = Math.max(newest.time, time);
    return isNew;
  }

  /**
   * Drops what the stream has removed, if it is time to look. A message in its first run is left to
   * end.
   */
  async dropRemoved(): Promise<void> {
    const { at, sequences } = this.#lastSearch;
    if (performance.now() - at < SEARCH_MS) return;
    this.#lastSearch = { at: performance.now(), sequences: this.keys() };
    const old = sequences.flatMap((sequence) => this.get(sequence) ?? []);
    const removed = await this.#removedAmong(old, false).catch(() => []);
    this.drop(removed.filter((one) => one.job?.state !== "running" || one.notBefore > 0));
  }

  /** A new consumer may be that of a new stream, whose messages an old ack would settle. */
  async consumerRecreated(): Promise<void> {
    this.drop(await this.#removedAmong(this.values(), true).catch(() => []));
  }

  /** Releases messages that the stream no longer has, with no word to the server. */
  drop(removed: Delivery[]): void {
    if (removed.length === 0) return;
    for (const delivery of removed) delivery.release();
    const { seq } = removed[0].msg;
    const text = `${this.#title} has dropped message ${seq}, and will drop any other that the ` +
      "stream removes while it waits; if the stream's limits removed it, raise those";
    if (!this.#reportedRemovals) this.#host.report(notice("MESSAGES_REMOVED", text));
    this.#reportedRemovals = true;
    this.#host.scheduler.drop(removed.flatMap(({ job }) => job ?? []));
  }

  readonly #release = (delivery: Delivery): void => {
    const { seq, bytes } = delivery.msg;
    if (this.get(seq) === delivery) this.delete(seq);
    this.bytes -= bytes;
    this.released++;
    if (this.emptied.size > 0) this.emptied.delete(delivery);
  };

  /** The server did not get the ack or the term. */
  #ackAgain(msg: StoredMsg, finished: NonNullable<Note["finished"]>): void {
    msg[finished.by]();
    if (++finished.returns < 2 || this.#reportedLostAcks) return;
    this.#reportedLostAcks = true;
    const text = `${this.#title} delivers messages again that were acked, so the acks do not ` +
      "reach it; if it is in another account, import the service $JS.ACK.> too";
    this.#host.report(new Error(text));
  }

  async #removedAmong(deliveries: Delivery[], streamMayBeNew: boolean): Promise<Delivery[]> {
    const unfinished = deliveries.filter(({ state }) => state === "held");
    if (unfinished.length === 0) return [];
    const { state } = await this.#host.manager.streams.info(this.#host.settings.stream);
    const removed = unfinished.filter(({ msg }) => msg.seq < state.first_seq);
    const count = state.last_seq - state.messages;
    const foundAt = (delivery: Delivery) => this.#foundAt.get(delivery) ?? -1;
    // A stream without gaps has all from its first message on.
    const isUnsure = (one: Delivery) =>
      streamMayBeNew || (!!state.num_deleted && foundAt(one) !== count);
    const unsure = unfinished
      .filter((one) => one.msg.seq >= state.first_seq && isUnsure(one))
      .sort((a, b) => foundAt(a) - foundAt(b))
      .slice(0, MOST_LOOK_UPS);
    while (unsure.length > 0 && this.#mayLookUp) {
      await Promise.all(
        unsure.splice(0, AT_ONCE).map(async (delivery) => {
          if (await this.#isInStream(delivery)) this.#foundAt.set(delivery, count);
          else removed.push(delivery);
        }),
      );
    }
    return removed.filter(({ state }) => state === "held");
  }

  async #isInStream({ msg }: Delivery): Promise<boolean> {
    const { manager, settings } = this.#host;
    try {
      const found = await ifFound(manager.streams.getMessage(settings.stream, { seq: msg.seq }));
      return !!found && Math.abs(found.time.getTime() - msg.time.getTime()) < SAME_TIME_MS;
    } catch (error) {
      // A user who may not read messages directly goes without this.
      this.#mayLookUp &&= Object(error).cause?.name !== "PermissionViolationError";
      throw error;
    }
  }
}
