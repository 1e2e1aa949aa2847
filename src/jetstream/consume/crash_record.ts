/** What one consumer's workers leave in a bucket, so that the next can tell a crash from a stop. */

import type { Bucket } from "../../internal/connection.ts";
import { readEntry, updateEntry } from "../bucket_entry.ts";
import type { Delivery } from "./delivery.ts";

/** Counts by stream sequence. */
type Counts = Record<number, number>;

/** A stored format: how often a message began to run alone and never ended. */
interface RunsEntry {
  runs: Counts;
  /** When the stream stored each, in Unix nanoseconds. A stream that is made anew reuses sequences. */
  storedAt?: Record<number, number>;
}

/** A stored format: how many of a message's deliveries ended in a clean hand-back. */
interface HandBacksEntry {
  handBacks: Counts;
}

/** The lowest sequences go first. Their messages are then suspects, which only slows them down. */
const MAX_HAND_BACKS = 20_000;

export class CrashRecord {
  readonly #store: Bucket;
  readonly #runsKey: string;
  readonly #handBacksKey: string;
  #handBacks: Counts = {};
  #loading: Promise<void> | undefined;
  /** The runs that this worker has begun or tried to record, with the count that it found. */
  readonly #begun = new Map<number, number>();
  /** The runs that have ended, and may not be struck out yet. */
  readonly #ended = new Set<number>();

  constructor(store: Bucket, key: string) {
    this.#store = store;
    this.#runsKey = key;
    this.#handBacksKey = `${key}.hand-backs`;
  }

  /** How many deliveries of the message other workers have handed back, as last loaded. */
  handBacksOf(sequence: number): number {
    return this.#handBacks[sequence] ?? 0;
  }

  /** Reads the hand-backs. If that fails, their messages are suspects. */
  load(): Promise<void> {
    return this.#loading ??= readEntry<HandBacksEntry>(this.#store, this.#handBacksKey)
      .then(({ value }) => void (this.#handBacks = value?.handBacks ?? {}), () => {})
      .finally(() => this.#loading = undefined);
  }

  /** Records that these are about to be handed back, and forgets all up to the ack floor. */
  async saveHandBacks(held: readonly Delivery[], ackFloor: number): Promise<void> {
    if (held.length === 0) return;
    await updateEntry<HandBacksEntry>(this.#store, this.#handBacksKey, (entry) => {
      const all = { ...entry?.handBacks };
      for (const { msg: { seq }, attempts } of held) {
        all[seq] = Math.min((all[seq] ?? 0) + attempts.excused + 1, attempts.deliveries);
      }
      const unacked = Object.entries(all).filter(([seq]) => Number(seq) > ackFloor);
      return { handBacks: Object.fromEntries(unacked.slice(-MAX_HAND_BACKS)) };
    }).catch(() => {});
  }

  /** Records that a run alone begins. Resolves to how many earlier ones have never ended. */
  async begin(sequence: number, time: number): Promise<number> {
    await this.#write(({ runs, storedAt }) => {
      if ((storedAt[sequence] ?? time) !== time) delete runs[sequence];
      storedAt[sequence] = time;
      // A write that seemed to fail may have been stored, and must not count as a crash.
      if (!this.#begun.has(sequence)) this.#begun.set(sequence, runs[sequence] ?? 0);
      runs[sequence] = this.#begun.get(sequence)! + 1;
    });
    return this.#begun.get(sequence)!;
  }

  /** Records that the runs have ended; by default, all. If this write is lost, the next makes up for it. */
  async end(sequences: Iterable<number> = [...this.#begun.keys()]): Promise<void> {
    for (const sequence of sequences) if (this.#begun.delete(sequence)) this.#ended.add(sequence);
    if (this.#ended.size > 0) await this.#write(() => {}).catch(() => {});
  }

  async #write(change: (entry: Required<RunsEntry>) => void): Promise<void> {
    const ended = [...this.#ended];
    await updateEntry<RunsEntry>(this.#store, this.#runsKey, (entry) => {
      const next = { runs: { ...entry?.runs }, storedAt: { ...entry?.storedAt } };
      for (const sequence of ended) {
        if (this.#begun.has(sequence)) continue;
        delete next.runs[sequence];
        delete next.storedAt[sequence];
      }
      change(next);
      return next;
    });
    for (const sequence of ended) this.#ended.delete(sequence);
  }
}
