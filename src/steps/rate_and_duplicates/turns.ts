/**
 * How processes share a limit that is used up. Without turns, the process nearest to the server
 * would win every permit as it becomes free. So those that wait form a queue in the bucket's entry,
 * and each leaves an equal share of the limit for each process ahead of it.
 */

/** A process's place in the queue, a stored format. Times are in Unix milliseconds. */
export interface Turn {
  process: string;
  /** When the process will ask for permits. They are kept for it from then until `until`. */
  from: number;
  until: number;
  /** How many permits the process has had in this turn. */
  taken: number;
}

/** At most `limit` permits in any span of `perMs`. */
export interface Rate {
  limit: number;
  perMs: number;
}

/** The longest queue. Further processes get a place when one is free. */
const MAX_TURNS = 100;

/** The queue for one limit, as one process finds it. */
export class Turns {
  readonly #process: string;
  readonly #ahead: Turn[];
  readonly #own: Turn | undefined;
  readonly #behind: Turn[];
  readonly #share: number;
  /** Those ahead for which permits are being kept. */
  readonly #dueAhead: Turn[];

  constructor(stored: Turn[], process: string, { limit, perMs }: Rate, now: number) {
    // A process that comes too late for its permits keeps its place for the next ones.
    const turns = stored.filter(({ until }) => until + 2 * perMs > now);
    const others = turns.filter((turn) => turn.process !== process && turn.until > now);
    const index = turns.findIndex((turn) => turn.process === process);
    this.#process = process;
    this.#ahead = index < 0 ? turns : turns.slice(0, index);
    this.#own = turns[index];
    this.#behind = index < 0 ? [] : turns.slice(index + 1);
    this.#dueAhead = this.#ahead.filter(({ from, until }) => from <= now && now < until);
    this.#share = Math.ceil(limit / (others.length + 1));
  }

  /** How many of the free permits this process may take. */
  allowance(free: number): number {
    const reserved = this.#dueAhead.reduce((sum, turn) => sum + this.#leftOf(turn), 0);
    return Math.min(free - reserved, this.#leftOf(this.#own));
  }

  /** When permits are first no longer kept for a process ahead. */
  get firstExpiry(): number {
    return Math.min(...this.#dueAhead.map(({ until }) => until));
  }

  /** Whether the queue needs no change for this process to wait until that time. */
  isSettledUntil(time: number): boolean {
    return this.#own ? this.#own.until >= time : this.#ahead.length >= MAX_TURNS;
  }

  /** The queue in which this process has a place for that time. */
  waiting(from: number, until: number): Turn[] {
    const own = { process: this.#process, from, until, taken: this.#own?.taken ?? 0 };
    return [...this.#ahead, own, ...this.#behind];
  }

  /** The queue once this process has taken `count` permits. With its share, it goes to the back. */
  afterTaking(count: number): Turn[] {
    const own = this.#own;
    if (!own) return this.#ahead;
    return count < this.#leftOf(own)
      ? [...this.#ahead, { ...own, taken: own.taken + count }, ...this.#behind]
      : [...this.#ahead, ...this.#behind, { ...own, taken: 0 }];
  }

  /** Shares shrink when a process joins. A turn still ends only by taking a permit. */
  #leftOf(turn: Turn | undefined): number {
    return Math.max(1, this.#share - (turn?.taken ?? 0));
  }
}
