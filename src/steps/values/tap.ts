import type { Callback, Keeps } from "../../internal/step_types.ts";
import { callbackStep } from "./callback_step.ts";

/**
 * Calls `fn` for its effect, and waits for it.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json(), tap((value, msg) => console.log(msg.subject, value)));
 * ```
 */
export function tap<T, R, C = unknown>(fn: Callback<T, R, C>): Keeps<T, R, C> {
  return callbackStep("tap", fn, () => {}, { opaque: true });
}
