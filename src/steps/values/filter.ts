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
export function filter<T, U extends T, C = unknown>(
  fn: (value: T, msg: MutableMsg<T, C>) => value is U,
): (msg: MutableMsg<T, C>) => MutableMsg<U>;
/** Throws `Dropped` unless `fn` returns, or resolves to, true. */
export function filter<T, R, C = unknown>(fn: Callback<T, R, C>): Keeps<T, R, C>;
export function filter(fn: Callback<unknown, unknown>): Step {
  return callbackStep("filter", fn, (keep) => {
    if (!keep) throw new Dropped("filtered out");
  });
}
