import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Callback, Later } from "../../internal/step_types.ts";
import { callbackStep } from "./callback_step.ts";

/**
 * Replaces the value with what `fn` returns.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<{ qty: number }>(), map((order) => ({ ...order, bulk: order.qty > 99 })));
 * ```
 */
export function map<T, R, C = unknown>(
  fn: Callback<T, R, C>,
): (msg: MutableMsg<T, C>) => Later<R, MutableMsg<Awaited<R>>> {
  return callbackStep("map", fn, (value, msg) => {
    if (value === undefined) {
      throw new TypeError("map: the callback returned undefined; return a value, or use tap");
    }
    msg.value = value;
  });
}
