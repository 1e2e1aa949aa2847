import { defineStep } from "../../internal/define_step.ts";
import { deleteHeader, requireHeaderName } from "../../internal/headers.ts";
import type { Passthrough } from "../../internal/step_types.ts";

/**
 * Removes a header, in any letter case.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { removeHeader } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(removeHeader("Authorization"));
 * ```
 */
export function removeHeader(name: string): Passthrough {
  requireHeaderName("removeHeader: name", name);
  return defineStep("removeHeader", (msg) => {
    deleteHeader(msg, name);
    return msg;
  }, { detail: name });
}
