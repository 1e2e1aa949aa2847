import { areTimersThrottled } from "../../internal/async/time_slice.ts";

/** What to do about a step that blocks the event loop for too long. */
export const BLOCKED_LOOP_FIX =
  "move the step that computes to a worker thread, or raise ack_wait and ordered.leaseMs above " +
  "twice its longest run";

/** A timer may be this late on a busy machine. */
const MIN_BLOCK_MS = 100;
const MAX_TICK_MS = 500;

/**
 * Measures how long the event loop is blocked, by how late a timer fires. A process that was
 * suspended looks the same.
 */
export class BlockedLoop {
  readonly #tickMs: number;
  readonly #timer: ReturnType<typeof setInterval>;
  #tickedAt = performance.now();
  #totalMs = 0;
  /** The block that the last tick found, or 0. */
  #lastMs = 0;

  /** It may measure up to a tenth of `leaseMs` too little. `onBlock` is called after each block. */
  constructor(leaseMs: number | undefined, onBlock: (ms: number) => void) {
    this.#tickMs = Math.min((leaseMs ?? Infinity) / 10, MAX_TICK_MS);
    this.#timer = setInterval(() => {
      this.#lastMs = this.#currentMs;
      this.#totalMs += this.#lastMs;
      this.#tickedAt = performance.now();
      if (this.#lastMs > 0) onBlock(this.#lastMs);
    }, this.#tickMs);
  }

  /** All blocks so far, including one that is going on. */
  get totalMs(): number {
    return this.#totalMs + this.#currentMs;
  }

  /** The block that is going on or has just ended, or 0. */
  get recentMs(): number {
    return this.#currentMs || this.#lastMs;
  }

  get #currentMs(): number {
    const lateMs = performance.now() - this.#tickedAt - this.#tickMs;
    return lateMs < MIN_BLOCK_MS || areTimersThrottled() ? 0 : lateMs;
  }

  close(): void {
    clearInterval(this.#timer);
  }
}

/** The start of a report of a block. */
export function describeBlock(ms: number): string {
  return `the event loop was blocked, or the process suspended, for at least ${Math.round(ms)} ms`;
}
