import type * as js from "@nats-io/jetstream";
import { ifFound } from "../../manager.ts";
import type { Delivery } from "../delivery.ts";

/** How many messages are looked up in one search, and how many of them at once. */
const MOST_LOOK_UPS = 1000;
const AT_ONCE = 20;
/** A stored time is rounded on its way to a number. */
const SAME_TIME_MS = 2;

/** Finds the held messages that their stream no longer has. The server tells a worker of none. */
export class Removals {
  readonly #streams: js.StreamAPI;
  readonly #stream: string;
  /** By delivery, how many messages the stream had removed when it was last found there. */
  readonly #foundAt = new WeakMap<Delivery, number>();
  #mayLookUp = true;

  constructor(streams: js.StreamAPI, stream: string) {
    this.#streams = streams;
    this.#stream = stream;
  }

  /** With `mayBeNew`, the stream may be another of the same name. It rejects if nobody answers. */
  async among(held: readonly Delivery[], mayBeNew: boolean): Promise<Delivery[]> {
    const { state } = await this.#streams.info(this.#stream);
    const removed = held.filter(({ msg }) => msg.seq < state.first_seq);
    // Without gaps, it has all from its first message on.
    if (!mayBeNew && !state.num_deleted) return removed;

    const count = state.last_seq - state.messages;
    const foundAt = (delivery: Delivery) => this.#foundAt.get(delivery) ?? -1;
    const unsure = held
      .filter((one) => one.msg.seq >= state.first_seq && (mayBeNew || foundAt(one) !== count))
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
    return removed;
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
