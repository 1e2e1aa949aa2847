import { WaitingRoom } from "../../internal/async/waiting_room.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireCount, requireDelay, requireOptions } from "../../internal/options.ts";
import type { AsyncPassthrough } from "../../internal/step_types.ts";

/** Options for {@linkcode rateLimit}. */
export interface RateLimitOptions {
  /** How many messages may pass in any span of `perMs`. */
  limit: number;
  /** The span, in milliseconds. */
  perMs: number;
  /**
   * How many messages may wait. One more fails with a transient error.
   * @default 10000
   */
  maxPending?: number;
}

/**
 * Delays messages, in order, so that at most `limit` pass in any span of `perMs`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { rateLimit } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(rateLimit({ limit: 100, perMs: 1000 }));
 * ```
 */
export function rateLimit(options: RateLimitOptions): AsyncPassthrough {
  requireOptions("rateLimit", options, ["limit", "perMs", "maxPending"]);
  const { limit, perMs, maxPending = 10_000 } = options;
  requireCount("rateLimit: limit", limit);
  requireDelay("rateLimit: perMs", perMs);
  requireCount("rateLimit: maxPending", maxPending);

  const room = new WaitingRoom();
  /** A ring of the times at which the last `limit` messages passed. */
  const passed: number[] = [];
  let oldest = 0;

  function release(): void {
    while (room.size > 0) {
      const now = performance.now();
      const wait = (passed[oldest] ?? -Infinity) + perMs - now;
      if (wait > 0) return room.wakeIn(Math.ceil(wait), release);
      passed[oldest] = now;
      oldest = (oldest + 1) % limit;
      const [waiter] = room.take(1);
      waiter.resolve(waiter.msg);
    }
  }

  return defineStep("rateLimit", (msg) => {
    if (room.size >= maxPending) {
      return Promise.reject(new Error(`rateLimit: ${maxPending} messages are waiting already`));
    }
    const turn = room.join(msg);
    release();
    return turn;
  }, { detail: `${limit} in ${perMs} ms` });
}
