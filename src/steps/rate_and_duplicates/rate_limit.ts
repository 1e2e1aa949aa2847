import { Postponed, Rejected } from "../../core/errors.ts";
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
import { stepPathOf } from "../../internal/step_path/step_path.ts";
import { type Run, runOf } from "../../internal/runner_facts.ts";
import type { AsyncPassthrough } from "../../internal/step_types.ts";
import { Entries } from "../../internal/store/entries.ts";
import { checkKey, type KeyOption, requireName } from "../../internal/store/keys.ts";
import { limitsDirectlyBefore } from "./adjacent_limits.ts";
import { localPermits, type SharedLimit, sharedPermits } from "./permits.ts";
import { RateLine } from "./rate_line.ts";

/** Options for {@linkcode rateLimit}. */
export interface RateLimitOptions {
  /** How many messages may pass in any span of `perMs`. */
  limit: number;
  /** The span, in milliseconds. */
  perMs: number;
  /**
   * How many messages may wait, for each key. One more fails with a transient error. Under `serve`,
   * postponed requests count too, and one more gets a 503.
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
 * a message that has to wait is postponed, so that other keys can run. Earlier steps then run again.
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
  const shared: SharedLimit | undefined = store === undefined ? undefined : {
    limit,
    perMs,
    name: name!,
    counts: new Entries("rateLimit", store, Math.max(Math.ceil(2 * perMs), 60_000)),
    pauses: new Entries("rateLimit", store),
    // A guess. One that is too short costs a second write.
    writeMs: [10, 10],
  };
  if (shared) requireName("rateLimit", name);

  function newLine(key: string): RateLine {
    const permits = shared ? sharedPermits(shared, key) : localPermits(limit, perMs);
    return new RateLine(permits, perMs / limit);
  }

  function wait(line: RateLine, msg: MutableMsg, leaveAt?: number): Promise<MutableMsg> {
    if (line.size >= maxPending) {
      return Promise.reject(new Error(`rateLimit: ${maxPending} messages are waiting already`));
    }
    const turn = line.join(msg, leaveAt);
    const run = runOf(msg);
    if (!run) return turn;
    const isWaiting = line.size > 0;
    const reached = (run.limitsReached ??= new Map()).set(step, isWaiting ? undefined : line);
    if (isWaiting) {
      run.waitingSteps++;
      turn.then(() => (run.waitingSteps--, reached.set(step, line)), () => run.waitingSteps--);
    }
    return turn;
  }

  const info = { detail: `${limit} in ${perMs} ms`, isRateLimit: true };
  const onlyLine = keyOf ? undefined : newLine("");
  const lines = new Map<string, RateLine>();
  /** By pipeline, the limits that stand directly before this one. */
  const adjacentIn = new WeakMap<Step, Set<Step>>();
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

  /**
   * Whether the message may leave its slot, and start again later. A part may not, nor a run that
   * has used a permit: started again for each permit that it needs, it might never end.
   */
  function mayPostpone(msg: MutableMsg, { runner, limitsReached }: Run): boolean {
    if (stepPathOf(msg).depth > 0) return false;
    if (!limitsReached) return true;
    const { pipeline } = runner!;
    if (!adjacentIn.has(pipeline)) adjacentIn.set(pipeline, limitsDirectlyBefore(pipeline, step));
    const adjacent = adjacentIn.get(pipeline)!;
    return [...limitsReached.keys()].every((limit) => limit !== step && adjacent.has(limit));
  }

  /** Postponed requests fill their runner's backlog, so one key must not have too many. */
  function refuseIfCrowded(line: RateLine, run: Run): void {
    const isNewRequest = run.refuse && run.notBefore === 0;
    const waiting = line.size + line.postponed;
    if (isNewRequest && waiting >= (run.runner!.isNearlyFull() ? 1 : maxPending)) {
      throw new Rejected(503, `rateLimit: ${waiting} messages are waiting already`);
    }
  }

  async function limitByKey(msg: MutableMsg): Promise<MutableMsg> {
    const line = lineOf(checkKey("rateLimit", await keyOf!(msg.value, msg), msg));
    const run = runOf(msg);
    if (!run || !mayPostpone(msg, run)) return wait(line, msg);
    const earlier = [...run.limitsReached?.values() ?? []];
    try {
      refuseIfCrowded(line, run);
      return await wait(line, msg, run.notBefore + LATE_MS);
    } catch (error) {
      // No step has run since the limits before this one, so their permits were not used.
      if (error instanceof Postponed || error instanceof Rejected) {
        for (const passed of earlier) passed?.giveBack();
      }
      throw error;
    }
  }

  const limitAll: Step = (msg) => wait(onlyLine!, msg);
  const step: Step = defineStep("rateLimit", keyOf ? limitByKey : limitAll, info);
  return step;
}
