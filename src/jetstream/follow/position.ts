import type * as js from "@nats-io/jetstream";

/**
 * Where to start in a stream.
 * @internal
 */
export type From = "start" | "new" | "last" | "lastPerSubject" | number | Date;

/** With more subjects than this, a stream's keys are not listed. It is one page of the server's. */
const MAX_LISTED_KEYS = 100_000;

/** The settings of a consumer that starts at this sequence. */
export function startAt(sequence: number): Partial<js.ConsumerConfig> {
  return { deliver_policy: "by_start_sequence", opt_start_seq: sequence };
}

/** Whether the history is the stream's keys, each of which a newer message may replace. */
export function readsKeys(from: From, { config }: js.StreamInfo): boolean {
  return (from === "start" || from === "lastPerSubject") &&
    (config.max_msgs_per_subject > 0 || config.allow_rollup_hdrs);
}

/** Whether the stream has few enough subjects to ask for them all. */
export function canListKeys({ state }: js.StreamInfo): boolean {
  return (state.num_subjects ?? 0) <= MAX_LISTED_KEYS;
}

/** How far a follower has read, over all its consumers. It does no I/O. */
export class Position {
  /** The lowest sequence that is still wanted. */
  #next: number;
  /** The stream's last sequence at the start. */
  readonly #historyEnd: number;
  #reachedHistoryEnd: boolean;
  /** Whether it is reading the newest message of each subject, and not yet every message. */
  #inSnapshot: boolean;
  /** Messages that were stored before this time, in milliseconds, are skipped. */
  readonly #notBefore: number;
  /**
   * The keys of the start that no message has come for. A key that is overwritten before it is read
   * moves past the history's end. With `"unlisted"`, only the stream's end shows that all have come.
   */
  #missingKeys: Set<string> | "unlisted" | undefined;
  /**
   * The sequence of the leader's last message among those that are read, or 0. A consumer may be on
   * a replica that lags, so that it has nothing more before this proves nothing.
   */
  lastOnLeader = 0;
  readonly #created: string;
  /** The latest time, by the server's clock, at which the stream is known to have existed. */
  #aliveAtMs: number;

  /** `keys` are the stream's subjects, if they were listed. */
  constructor(from: From, stream: js.StreamInfo, first: number, keys?: string[]) {
    this.#next = first;
    this.#historyEnd = stream.state.last_seq;
    this.#reachedHistoryEnd = first > this.#historyEnd;
    this.#inSnapshot = from === "lastPerSubject" && !this.#reachedHistoryEnd &&
      stream.config.max_msgs_per_subject !== 1;
    this.#notBefore = from instanceof Date ? from.getTime() : -Infinity;
    if (readsKeys(from, stream)) this.#missingKeys = keys ? new Set(keys) : "unlisted";
    this.#created = stream.created;
    this.#aliveAtMs = Date.parse(stream.state.last_ts);
  }

  /** The settings of a consumer that goes on from here. One for a snapshot brings repeats. */
  get start(): Partial<js.ConsumerConfig> {
    return this.#inSnapshot ? { deliver_policy: "last_per_subject" } : startAt(this.#next);
  }

  get inSnapshot(): boolean {
    return this.#inSnapshot;
  }

  /** Whether all that the stream held at the start has been read, or what has replaced it. */
  get pastHistory(): boolean {
    return this.#reachedHistoryEnd && this.#missingKeys !== "unlisted" && !this.#missingKeys?.size;
  }

  /** Whether listed keys are all that is still waited for. They may have been removed since. */
  get waitsForKeys(): boolean {
    return this.#reachedHistoryEnd && this.#missingKeys !== "unlisted" && !this.pastHistory;
  }

  /** Whether the leader has a message that is still to come. It may have been removed since. */
  get waitsForReplica(): boolean {
    return this.#next <= this.lastOnLeader;
  }

  /** Moves past a message. Returns whether the pipeline should have it. */
  advance({ subject, info }: Pick<js.JsMsg, "subject" | "info">): boolean {
    const sequence = info.streamSequence;
    if (this.#inSnapshot && sequence > this.#historyEnd) {
      // A snapshot that was taken later leaves out some of the new messages. Read those by sequence.
      this.#next = this.#historyEnd + 1;
      this.#reachedHistoryEnd = true;
      this.#inSnapshot = false;
      return false;
    }
    if (sequence >= this.#historyEnd) this.#reachedHistoryEnd = true;
    if (this.#inSnapshot) this.#inSnapshot = info.pending > 0 && !this.#reachedHistoryEnd;
    else if (info.pending === 0 && sequence >= this.lastOnLeader) {
      this.#reachedHistoryEnd = true;
      // The count may be short for a moment while a key is replaced, so a list is trusted more.
      if (this.#missingKeys === "unlisted") this.#missingKeys = undefined;
    }
    if (sequence < this.#next) return false;

    const storedMs = info.timestampNanos / 1e6;
    this.#next = sequence + 1;
    this.#aliveAtMs = Math.max(this.#aliveAtMs, storedMs);
    if (this.#missingKeys !== "unlisted") this.#missingKeys?.delete(subject);
    // The time is rounded to a quarter of a microsecond, and may be rounded down.
    return storedMs + 0.001 >= this.#notBefore;
  }

  /** The consumer has nothing more. After a snapshot, reading by sequence shows if that is so. */
  drained(): void {
    if (this.#inSnapshot) this.#inSnapshot = false;
    else if (!this.waitsForReplica) {
      this.#reachedHistoryEnd = true;
      this.#missingKeys = undefined;
    }
  }

  /** Stops waiting for the keys that the stream no longer has. */
  keepKeys(present: string[]): void {
    const missing = this.#missingKeys;
    if (missing instanceof Set) this.#missingKeys = new Set(present.filter((k) => missing.has(k)));
  }

  /** Why this cannot be the stream that the position is in, or `undefined` if it is. */
  mismatch({ config, created, state }: js.StreamInfo): string | undefined {
    const passed = this.#next - 1;
    if (state.last_seq < passed) {
      return `ends at ${state.last_seq}, but the next message to read is ${this.#next}`;
    }
    const holdsPassed = state.messages > 0 && state.first_seq <= passed;
    // A message from before shows that it is the same stream, even if it was restored from a backup.
    if (passed === 0 || (holdsPassed && Date.parse(state.first_ts) <= this.#aliveAtMs)) return;
    // After an update, nats-server 2.9 and 2.10 may give the time of an earlier restart as `created`.
    if (created !== this.#created && Date.parse(created) > this.#aliveAtMs) {
      return `was created at ${created}, after the follower started`;
    }
    // In a cluster, a memory stream outlives its messages, and then counts from 1 again.
    if (holdsPassed && config.storage === "memory") {
      return `has a message ${state.first_seq} that is newer than those that were read`;
    }
  }

  /** Notes that the stream existed when this consumer of it was made. */
  confirm({ created }: js.ConsumerInfo): void {
    this.#aliveAtMs = Math.max(this.#aliveAtMs, Date.parse(created));
  }
}
