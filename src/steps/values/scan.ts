import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable, type Step } from "../../core/run_steps.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireFunction } from "../../internal/options.ts";

/**
 * Keeps running state across messages, and makes it the value. Calls to `fn` never overlap, and
 * one that fails leaves the state as it was.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, scan } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<number>(), scan((sum, amount) => sum + amount, 0));
 * ```
 */
export function scan<T, S>(
  fn: (state: S, value: T, msg: MutableMsg<T>) => S,
  seed: S,
): (msg: MutableMsg<T>) => MutableMsg<S>;
/** The same, with a callback that returns a promise. */
export function scan<T, S>(
  fn: (state: S, value: T, msg: MutableMsg<T>) => PromiseLike<S> | S,
  seed: S,
): (msg: MutableMsg<T>) => Promise<MutableMsg<S>> | MutableMsg<S>;
export function scan(
  fn: (state: unknown, value: unknown, msg: MutableMsg) => unknown,
  seed: unknown,
): Step {
  requireFunction("scan: the callback", fn);
  let state = seed;
  let busy: Promise<void> | undefined;

  return defineStep("scan", (msg) => {
    const scope = scopeOf(msg);
    const result = then(busy, () => {
      throwIfAborted(scope);
      const next = fn(state, msg.value, msg);
      // Work that was given up frees its turn, and its late result is ignored.
      return then(
        isThenable(next) ? unlessAborted(scope, Promise.resolve(next)) : next,
        (value) => {
          msg.value = state = value;
          return msg;
        },
      );
    });
    if (isThenable(result)) {
      const free = () => void (busy === turn && (busy = undefined));
      const turn: Promise<void> = busy = result.then(free, free);
    }
    return result;
  }, { detail: fn.name });
}
