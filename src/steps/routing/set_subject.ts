import type { Step } from "../../core/run_steps.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep } from "../../internal/define_step.ts";
import type { Callback, Keeps, Passthrough } from "../../internal/step_types.ts";
import { subjectOf } from "../../internal/subjects.ts";

/**
 * Sets the subject.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { setSubject } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(setSubject("orders.priced"));
 * ```
 */
export function setSubject(subject: string): Passthrough;
/** Sets the subject to what `subject` returns. One that is not valid is `Rejected` with code 400. */
export function setSubject<T, R extends string | PromiseLike<string>, C = unknown>(
  subject: Callback<T, R, C>,
): Keeps<T, R, C>;
export function setSubject(subject: string | Callback<unknown, unknown>): Step {
  const target = subjectOf("setSubject", subject);
  return defineStep("setSubject", (msg) =>
    then(target.of(msg), (subject) => {
      msg.subject = subject;
      return msg;
    }), { detail: target.detail });
}
