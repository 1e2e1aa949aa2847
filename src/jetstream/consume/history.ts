import type { StoredMsg } from "../stored_msg.ts";

/** What this worker knows of a message that may come to it again. */
export interface Note {
  /** The last delivery count that it saw. */
  deliveries: number;
  /** How many of those deliveries ended through no fault of the message. They spend no attempt. */
  excused: number;
  /** When it last failed, by the count of the outage detector. */
  failedAt?: number | undefined;
  /** The error that its dead letter is to carry, if that could not be stored. */
  letterError?: unknown;
  /** If it was finished on a redelivery: how, and how often it has come back since. */
  finished?: { by: "ack" | "term"; returns: number };
}

const MAX_NOTES = 10_000;

/** Notes by stream sequence. Past the bound, the older half is forgotten. */
export class History {
  #recent = new Map<number, Note>();
  #older = new Map<number, Note>();

  /** The note on a message that has just been delivered, if there is one. */
  recall({ streamSequence, deliveryCount }: StoredMsg["info"]): Note | undefined {
    const note = this.#recent.get(streamSequence) ?? this.#older.get(streamSequence);
    if (!note) return undefined;
    // A count that has not risen means that the consumer was reset, or made anew.
    if (deliveryCount <= note.deliveries) return void this.#forget(streamSequence);
    note.deliveries = deliveryCount;
    return note;
  }

  /** The note on a message, to write in. */
  noteOn({ streamSequence, deliveryCount }: StoredMsg["info"]): Note {
    const note = this.#recent.get(streamSequence) ?? this.#older.get(streamSequence) ??
      { deliveries: deliveryCount, excused: 0 };
    if (this.#recent.size >= MAX_NOTES / 2) [this.#older, this.#recent] = [this.#recent, new Map()];
    this.#recent.set(streamSequence, note);
    return note;
  }

  #forget(sequence: number): void {
    this.#recent.delete(sequence);
    this.#older.delete(sequence);
  }
}
