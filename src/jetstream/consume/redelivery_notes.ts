import type { StoredMsg } from "../stored_msg.ts";
import type { Attempts } from "./attempts.ts";

/** What this worker knows of a message that it has let go of, and that may come to it again. */
export interface Note {
  /** When it was stored. A recreated stream gives the same sequence to another message. */
  readonly storedAt: number;
  readonly attempts: Attempts;
  /** If it was finished on a redelivery: how, and how often it has come back since. */
  readonly finished?: { by: "ack" | "term"; returns: number } | undefined;
}

const MAX_NOTES = 10_000;

/** Notes by stream sequence, in memory. Past the bound, the older half is forgotten. */
export class RedeliveryNotes {
  #recent = new Map<number, Note>();
  #older = new Map<number, Note>();

  /** The note on a message that has just been delivered, if there is one. */
  recall({ streamSequence, timestampNanos, deliveryCount }: StoredMsg["info"]): Note | undefined {
    const note = this.#recent.get(streamSequence) ?? this.#older.get(streamSequence);
    if (!note) return undefined;
    // A count that has not risen means that the consumer was reset or recreated.
    if (deliveryCount > note.attempts.deliveries && timestampNanos === note.storedAt) return note;
    this.#recent.delete(streamSequence);
    this.#older.delete(streamSequence);
  }

  set(info: StoredMsg["info"], attempts: Attempts, finished?: Note["finished"]): void {
    if (this.#recent.size >= MAX_NOTES / 2) [this.#older, this.#recent] = [this.#recent, new Map()];
    this.#recent.set(info.streamSequence, { storedAt: info.timestampNanos, attempts, finished });
  }
}
