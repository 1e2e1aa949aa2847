/** With each message that is read, the expected size falls by at most this factor. */
const SIZE_DECAY = 0.9;

/**
 * Lets a bounded number of parked keys run at a time, first come first served. Only a key that has
 * a turn holds payloads: the one that runs, and the next. So this bounds their memory too.
 */
export class Turns {
  readonly #most: number;
  readonly #maxBytes: number;
  #expectedBytes: number;
  #taken = 0;
  readonly #waiting = new Set<() => void>();

  /** Until messages have been read, each is expected to have `largestBytes`. */
  constructor(most: number, maxBytes: number, largestBytes: number = 1024 * 1024) {
    this.#most = most;
    this.#maxBytes = maxBytes;
    this.#expectedBytes = largestBytes;
  }

  /** Whether any key waits for a turn. */
  get hasQueue(): boolean {
    return this.#waiting.size > 0;
  }

  /** Waits for a turn, and keeps it until `work` has ended. */
  async take<T>(work: () => Promise<T>): Promise<T> {
    await new Promise<void>((begin) => {
      this.#waiting.add(begin);
      this.#grant();
    });
    try {
      return await work();
    } finally {
      this.#taken--;
      this.#grant();
    }
  }

  /** Notes the size of a message that has been read. */
  sawBytes(bytes: number): void {
    this.#expectedBytes = Math.max(bytes, this.#expectedBytes * SIZE_DECAY);
    if (this.#waiting.size > 0) this.#grant();
  }

  #grant(): void {
    const fitting = Math.floor(this.#maxBytes / (2 * this.#expectedBytes));
    for (const begin of this.#waiting) {
      if (this.#taken >= Math.min(this.#most, Math.max(1, fitting))) return;
      this.#waiting.delete(begin);
      this.#taken++;
      begin();
    }
  }
}
