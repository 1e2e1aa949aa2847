/** Up to so many messages that wait for their time leave room for others to be pulled. */
export const MAX_WAITING = 10_000;
/**
 * A fast pipeline holds so many milliseconds of work, and the messages that run count towards it.
 * To hold more would only give the garbage collector more to copy.
 */
const AHEAD_MS = 10;
/**
 * It also holds the work of so many round trips. A pull goes out when half of what is ahead is
 * used, and the other half must outlast its answer.
 */
const AHEAD_ROUND_TRIPS = 4;
const MAX_AHEAD = 4096;
const SAMPLE_MS = 20;

/** Decides how many messages a consumer asks for: only what can soon be worked on. */
export class Prefetch {
  readonly #concurrency: number;
  readonly #adapts: boolean;
  /** How many messages to hold beyond those that run. */
  #ahead: number;
  #sampledAt = performance.now();
  #finished = 0;

  /** With no `fixed` number, it adapts to the pipeline's speed. */
  constructor(concurrency: number, fixed: number | undefined) {
    this.#concurrency = concurrency;
    this.#adapts = fixed === undefined;
    this.#ahead = fixed ?? concurrency;
  }

  /** How many to ask for now. It is 0 until half of those ahead are used, to keep pulls few. */
  wanted(held: number, finished: number, roundTripMs: number): number {
    if (this.#concurrency + this.#ahead - held < this.#ahead / 2) return 0;
    const now = performance.now();
    if (this.#adapts && now - this.#sampledAt >= SAMPLE_MS + 2 * roundTripMs) {
      const perMs = (finished - this.#finished) / (now - this.#sampledAt);
      const forWork = Math.max(0, perMs * AHEAD_MS - this.#concurrency);
      const ahead = Math.floor(forWork + perMs * AHEAD_ROUND_TRIPS * roundTripMs);
      this.#ahead = Math.max(this.#concurrency, Math.min(ahead, MAX_AHEAD));
      this.#sampledAt = now;
      this.#finished = finished;
    }
    return Math.max(0, this.#concurrency + this.#ahead - held);
  }
}
