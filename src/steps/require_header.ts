import { defineStep } from "../core/define_step.ts";
import { Rejected } from "../core/errors.ts";
import { peekHeaders, readHeader, requireHeaderName } from "../core/headers.ts";
import type { Passthrough } from "../core/types.ts";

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
