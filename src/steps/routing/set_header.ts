import type { Step } from "../../core/run_steps.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep } from "../../internal/define_step.ts";
import {
  checkHeaderValue,
  requireHeaderName,
  requireHeaderValue,
  writeHeader,
} from "../../internal/headers.ts";
import type { Callback, Keeps, Passthrough } from "../../internal/step_types.ts";

/**
 * Sets a header, and replaces one of that name in any letter case.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { setHeader } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(setHeader("Priced-By", "pricing"));
 * ```
 */
export function setHeader(name: string, value: string | number): Passthrough;
/** Sets a header to what `value` returns. A line break in that is `Rejected` with code 400. */
export function setHeader<T, R extends string | number | PromiseLike<string | number>, C = unknown>(
  name: string,
  value: Callback<T, R, C>,
): Keeps<T, R, C>;
export function setHeader(name: string, value: string | number | Callback<unknown, unknown>): Step {
  requireHeaderName("setHeader: name", name);
  if (typeof value !== "function") requireHeaderValue("setHeader: value", value);
  return defineStep(
    "setHeader",
    (msg) =>
      then(typeof value === "function" ? value(msg.value, msg) : value, (text) => {
        writeHeader(msg, name, checkHeaderValue(name, text));
        return msg;
      }),
    { detail: name },
  );
}
