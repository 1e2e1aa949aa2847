import { Rejected } from "../../core/errors.ts";
import type { Callback, Keeps } from "../../internal/step_types.ts";
import { callbackStep } from "./callback_step.ts";

/**
 * Throws `Rejected` with code 403 unless `fn` returns true.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { guard } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(guard((_, msg) => msg.headers?.get("Role") === "admin"));
 * ```
 */
export function guard<T, R, C = unknown>(fn: Callback<T, R, C>): Keeps<T, R, C> {
  return callbackStep("guard", fn, (allowed) => {
    if (!allowed) throw new Rejected(403, "forbidden");
  });
}
