import type * as js from "@nats-io/jetstream";
import type { BusyMap } from "../../../internal/async/busy_map.ts";
import { ifFound } from "../../manager.ts";
import type { StoredMsg } from "../../stored_msg.ts";
import type { Delivery } from "../delivery.ts";

/** How often the messages that have been held for this long are looked for in the stream. */
const SEARCH_MS = 5000;
/** How many messages are looked up in one search, and how many of them at once. */
const MOST_LOOK_UPS = 1000;
const AT_ONCE = 20;
/** A stored time is rounded on its way to a number. */
const SAME_TIME_MS = 2;

/** Finds the held messages that their stream no longer has. The server tells a worker of none. */
export class Removals {
  readonly #streams: js.StreamAPI;
  readonly #stream: string;
  readonly #held: BusyMap<number, Delivery>;
  readonly #drop: (removed: Delivery[]) => void;
  /** The highest sequence and the latest stored time of all that has come. */
  readonly #newest = { sequence: 0, time: 0 };
  /** The sequences that were held at the last search. The next looks for those that are left. */
  #lastSearch: { at: number; sequences: number[] } = { at: 0, sequences: [] };
  /** By delivery, how many messages the stream had removed when it was last found there. */
  readonly #foundAt = new WeakMap<Delivery, number>();
  #mayLookUp = true;

  /** `held` is the consumer's live map, by stream sequence. */
  constructor(
    streams: js.StreamAPI,
    stream: string,
    held: BusyMap<number, Delivery>,
    drop: (removed: Delivery[]) => void,
  ) {
    this.#streams = streams;
    this.#stream = stream;
    this.#held = held;
    this.#drop = drop;
  }

  /** Notes a message that has come. A later one with an earlier one's sequence is of a new stream. */
  showsNewStream({ info }: StoredMsg): boolean {
    const { streamSequence: sequence, timestampNanos: time, redelivered } = info;
    const newest = this.#newest;
    const isNew = sequence <= newest.sequence && time > newest.time &&
      (!redelivered || this.#held.has(sequence));
    newest.sequence = isNew ? sequence : Math.max(newest.sequence, sequence);
    newest.time = Math.max(newest.time, time);
    return isNew;
  }

  /** Searches the stream if it is time. A message in its first run is left to end. */
  async searchIfDue(now: number): Promise<void> {
    const { at, sequences } = this.#lastSearch;
    if (now - at < SEARCH_MS) return;
    this.#lastSearch = { at: now, sequences: this.#held.keys() };
    const old = sequences.flatMap((sequence) => this.#held.get(sequence) ?? []);
    const removed = await this.#among(old, false).catch(() => []);
    this.#drop(removed.filter((one) => one.job?.state !== "running" || one.notBefore > 0));
  }

  /** A new consumer may be that of a new stream, whose messages an old ack would settle. */
  async consumerReplaced(): Promise<void> {
    this.#drop(await this.#among(this.#held.values(), true).catch(() => []));
  }

  async #among(deliveries: Delivery[], streamMayBeNew: boolean): Promise<Delivery[]> {
    const unfinished = deliveries.filter(({ state }) => state === "held");
    if (unfinished.length === 0) return [];
    const { state } = await this.#streams.info(this.#stream);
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
          if (await this.#isThere(delivery)) this.#foundAt.set(delivery, count);
          else removed.push(delivery);
        }),
      );
    }
    return removed.filter(({ state }) => state === "held");
  }

  async #isThere({ msg }: Delivery): Promise<boolean> {
    try {
      const found = await ifFound(this.#streams.getMessage(this.#stream, { seq: msg.seq }));
      return !!found && Math.abs(found.time.getTime() - msg.time.getTime()) < SAME_TIME_MS;
    } catch (error) {
      // A user who may not read messages directly goes without this.
      this.#mayLookUp &&= Object(error).cause?.name !== "PermissionViolationError";
      throw error;
    }
  }
}
