import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import type { SameValue } from "../../core/step_flow.ts";
import type { Bucket } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import {
  requireCount,
  requireDelay,
  requireFunction,
  requireOptions,
} from "../../internal/options.ts";
import { placeOf } from "../../internal/place/place.ts";
import { type Run, runOf } from "../../internal/runner_facts.ts";
import type { AsyncPassthrough } from "../../internal/step_types.ts";
import { Entries } from "../../internal/store/entries.ts";
import { checkKey, entryId, type KeyOption, requireName } from "../../internal/store/keys.ts";
import { localPermits, type RateEntry, sharedPermits } from "./permits.ts";
import { RateLine } from "./rate_line.ts";

/** Options for {@linkcode rateLimit}. */
export interface RateLimitOptions {
  /** How many messages may pass in any span of `perMs`. */
  limit: number;
  /** The span, in milliseconds. */
  perMs: number;
  /**
   * How many messages may wait, for each key. One more fails with a transient error.
   * @default 10000
   */
  maxPending?: number;
  /** A NATS KV bucket, to share the limit between processes. It needs `name`. */
  store?: Bucket;
  /** Keeps this limit apart from others in the same `store`. */
  name?: string;
}

/** Options for a {@linkcode rateLimit} that has a limit for each key. */
export interface KeyedRateLimitOptions<T = unknown, C = unknown> extends RateLimitOptions {
  /** Whose limit the message counts against, such as its tenant's. */
  key: KeyOption<T, C>;
}

/** How many keys a process keeps count of. A message of one more fails with a transient error. */
const MAX_KEYS = 100_000;
/** How long a postponed message may wait in its runner's slot once it is due. */
const LATE_MS = 50;

/**
 * Delays messages so that at most `limit` of each key pass in any span of `perMs`. Under a runner,
 * one that has to wait is postponed, so that other keys get its slot. Earlier steps then run again.
 */
export function rateLimit<T, C = unknown>(
  options: KeyedRateLimitOptions<T, C>,
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<T> & SameValue>;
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
export function rateLimit(options: RateLimitOptions): AsyncPassthrough;
export function rateLimit(options: RateLimitOptions & Partial<KeyedRateLimitOptions>): Step {
  requireOptions("rateLimit", options, ["limit", "perMs", "maxPending", "key", "store", "name"]);
  const { limit, perMs, maxPending = 10_000, key: keyOf, store, name } = options;
  requireCount("rateLimit: limit", limit);
  requireDelay("rateLimit: perMs", perMs);
  requireCount("rateLimit: maxPending", maxPending);
  if (keyOf !== undefined) requireFunction("rateLimit: key", keyOf);
  const entries = store === undefined ? undefined : new Entries<RateEntry>("rateLimit", store);
  if (entries) requireName("rateLimit", name);

  function newLine(key: string): RateLine {
    const permits = entries
      ? sharedPermits(limit, perMs, entries, entryId(name!, key, "rateLimit"))
      : localPermits(limit, perMs);
    return new RateLine(permits, perMs / limit);
  }

  function wait(line: RateLine, msg: MutableMsg, leaveAt?: number): Promise<MutableMsg> {
    if (line.size >= maxPending) {
      return Promise.reject(new Error(`rateLimit: ${maxPending} messages are waiting already`));
    }
    const turn = line.join(msg, leaveAt);
    const run = line.size > 0 && runOf(msg);
    if (run) {
      run.waits++;
      turn.then(() => run.waits--, () => run.waits--);
    }
    return turn;
  }

  const info = { detail: `${limit} in ${perMs} ms` };
  if (!keyOf) {
    const line = newLine("");
    return defineStep("rateLimit", (msg) => wait(line, msg), info);
  }

  const lines = new Map<string, RateLine>();
  const seen = new WeakSet<Run>();
  let sweptAt = 0;

  function lineOf(key: string): RateLine {
    const now = performance.now();
    if (now - sweptAt > Math.max(perMs / 2, 100)) {
      sweptAt = now;
      for (const [key, line] of lines) if (line.isIdleSince(now - perMs)) lines.delete(key);
    }
    if (!lines.has(key)) {
      if (lines.size >= MAX_KEYS) throw new Error(`rateLimit: ${MAX_KEYS} keys are in use already`);
      lines.set(key, newLine(key));
    }
    return lines.get(key)!;
  }

  return defineStep("rateLimit", async (msg) => {
    const line = lineOf(checkKey("rateLimit", await keyOf(msg.value, msg), msg));
    const run = runOf(msg);
    // A part, or a run that has been here before, waits in place. If it were started again for each
    // permit that it needs, it might never end.
    if (!run || seen.has(run) || placeOf(msg).depth > 0) return wait(line, msg);
    seen.add(run);
    return wait(line, msg, run.notBefore + LATE_MS);
  }, info);
}
