import { Rejected } from "../../core/errors.ts";
import { defineStep } from "../../internal/define_step.ts";
import { peekHeaders, readHeader, requireHeaderName } from "../../internal/headers.ts";
import type { Passthrough } from "../../internal/step_types.ts";

/**
 * Refuses messages that lack the header in any letter case, or have it empty, with code 400.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { requireHeader } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(requireHeader("Tenant"));
 * ```
 */
export function requireHeader(name: string): Passthrough {
  requireHeaderName("requireHeader: name", name);
  return defineStep("requireHeader", (msg) => {
    if (!readHeader(peekHeaders(msg), name)) throw new Rejected(400, `header ${name} is missing`);
    return msg;
  }, { detail: name });
}
