import { defineStep } from "../core/define_step.ts";
import { deleteHeader, requireHeaderName } from "../core/headers.ts";
import type { Passthrough } from "../core/types.ts";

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
