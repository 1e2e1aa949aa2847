import type { MutableMsg } from "../../core/mutable_msg.ts";
import { runSteps, type Step } from "../../core/run_steps.ts";
import type { SameValue } from "../../core/step_flow.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireFunction, requireThat } from "../../internal/options.ts";
import type { Callback, Later } from "../../internal/step_types.ts";
import { callbackStep } from "./callback_step.ts";

/**
 * Sets `context[name]` to what `fn` returns. Later steps know its type. If `fn` fails, the failed
 * step is `provide <name>`.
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
  requireFunction("provide: the callback", fn);
  // A failure is reported at this inner step, so that it names the entry.
  const steps = [callbackStep<Step>(`provide ${name}`, fn, (entry, msg) => {
    (msg.context as Record<string, unknown>)[name] = entry;
  })];
  return defineStep("provide", (msg) => runSteps(steps, msg), { detail: name });
}
