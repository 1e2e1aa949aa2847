import type { Incoming, Msg } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { noteFailedStep } from "../../core/run_steps.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { noting } from "../../internal/failure_site.ts";
import { requireThat } from "../../internal/options.ts";

/**
 * Gives a step, or a whole pipeline, a name for errors, dead letters, metrics, traces and diagrams.
 *
 * The name has at most 100 characters, and of nested names the innermost counts. To observers it is
 * a wrapper, so the paths inside it are one level deeper. It changes no id of `persist`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map, named } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<number>(), named("add tax", map((cents) => cents * 1.2)));
 * ```
 */
export function named<I extends Msg = MutableMsg, R extends Incoming | Promise<Incoming> = I>(
  name: string,
  step: (msg: I) => R,
): (msg: I) => R {
  const isName = typeof name === "string" && /^\P{Cc}{1,100}$/u.test(name);
  requireThat(isName, "named: name", "1 to 100 characters on one line", name);
  return defineWrapper(
    name,
    { flow: "wrap" },
    [{ step }],
    ([call]) => noting(call, (site, error) => noteFailedStep(error, site.named ??= name)),
  );
}
