import { Dropped } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import type { Callback, Keeps } from "../../internal/step_types.ts";
import { callbackStep } from "./callback_step.ts";

/**
 * Throws `Dropped` unless `fn` returns true. A type guard narrows the value.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { filter, json } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<{ qty: number }>(), filter((order) => order.qty > 0));
 * ```
 */
export function filter<T, U extends T>(
  fn: (value: T, msg: MutableMsg<T>) => value is U,
): (msg: MutableMsg<T>) => MutableMsg<U>;
/** Throws `Dropped` unless `fn` returns, or resolves to, true. */
export function filter<T, R>(fn: Callback<T, R>): Keeps<T, R>;
export function filter(fn: Callback<unknown, unknown>): Step {
  return callbackStep("filter", fn, (keep) => {
    if (!keep) throw new Dropped("filtered out");
  });
}
