import type { StoredMsg } from "../stored_msg.ts";
import type { Remembered } from "./attempts.ts";

/** What this worker knows of a message that may come to it again. */
export interface Note extends Remembered {
  /** When it was stored. A stream that is made anew gives the same sequence to another message. */
  readonly storedAt: number;
  /** If it was finished on a redelivery: how, and how often it has come back since. */
  finished?: { by: "ack" | "term"; returns: number };
}

const MAX_NOTES = 10_000;

/** Notes by stream sequence. Past the bound, the older half is forgotten. */
export class History {
  #recent = new Map<number, Note>();
  #older = new Map<number, Note>();

  /** The note on a message that has just been delivered, if there is one. */
  recall({ streamSequence, timestampNanos, deliveryCount }: StoredMsg["info"]): Note | undefined {
    const note = this.#recent.get(streamSequence) ?? this.#older.get(streamSequence);
    if (!note) return undefined;
    // A count that has not risen means that the consumer was reset, or made anew.
    if (deliveryCount <= note.deliveries || timestampNanos !== note.storedAt) {
      return void this.#forget(streamSequence);
    }
    note.deliveries = deliveryCount;
    return note;
  }

  /** The note on a message, to write in. */
  noteOn({ streamSequence, timestampNanos }: StoredMsg["info"], deliveries: number): Note {
    const note = this.#recent.get(streamSequence) ?? this.#older.get(streamSequence) ??
      { storedAt: timestampNanos, deliveries, excused: 0, failures: 0 };
    if (this.#recent.size >= MAX_NOTES / 2) [this.#older, this.#recent] = [this.#recent, new Map()];
    this.#recent.set(streamSequence, note);
    return note;
  }

  #forget(sequence: number): void {
    this.#recent.delete(sequence);
    this.#older.delete(sequence);
  }
}
