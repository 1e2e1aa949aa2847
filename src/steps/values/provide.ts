import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { SameValue } from "../../core/step_flow.ts";
import { requireThat } from "../../internal/options.ts";
import type { Callback, Later } from "../../internal/step_types.ts";
import { callbackStep } from "./callback_step.ts";

/**
 * Sets `context[name]` to what `fn` returns. Later steps know its type.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { map, provide } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(
 *   provide("tenant", (_, msg) => msg.headers?.get("Tenant") ?? "public"),
 *   map((_, msg) => msg.context.tenant.toUpperCase()),
 * );
 * ```
 */
export function provide<Name extends string, T, R, C = unknown>(
  name: Name,
  fn: Callback<T, R, C>,
): (msg: MutableMsg<T, C>) => Later<R, MutableMsg<T, { [Key in Name]: Awaited<R> }> & SameValue> {
  const isName = typeof name === "string" && name !== "" && name !== "__proto__";
  requireThat(isName, "provide: name", "the name of an entry", name);
  return callbackStep("provide", fn, (entry, msg) => {
    (msg.context as Record<string, unknown>)[name] = entry;
  }, { detail: name });
}
