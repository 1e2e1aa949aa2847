import type { RunnerStats } from "../../internal/runner_facts.ts";

/** A fast pipeline holds this much work ahead, so that it does not wait out each round trip. */
const AHEAD_MS = 10;
const MAX_AHEAD = 256;
const SAMPLE_MS = 20;

/** Decides how many messages a worker asks for: only what it can soon work on. */
export class Prefetch {
  readonly #stats: RunnerStats;
  readonly #concurrency: number;
  #window: number;
  #sampledAt = performance.now();
  #finished = 0;

  constructor(stats: RunnerStats, concurrency: number) {
    this.#stats = stats;
    this.#concurrency = concurrency;
    this.#window = 2 * concurrency;
  }

  /** How many to ask for now: 0 until a quarter of the window is free, to keep pulls few. */
  wanted(): number {
    const { received, inFlight, pending } = this.#stats;
    const held = inFlight + pending;
    if (this.#window - held < this.#window / 4) return 0;

    const now = performance.now();
    if (now - this.#sampledAt >= SAMPLE_MS) {
      const perMs = (received - held - this.#finished) / (now - this.#sampledAt);
      const ahead = Math.min(Math.floor(perMs * AHEAD_MS), MAX_AHEAD);
      this.#window = this.#concurrency + Math.max(this.#concurrency, ahead);
      this.#sampledAt = now;
      this.#finished = received - held;
    }
    return Math.max(0, this.#window - held);
  }
}
