import { Rejected } from "../../core/errors.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireCount } from "../../internal/options.ts";
import type { Passthrough } from "../../internal/step_types.ts";

/**
 * Refuses messages whose payload is larger than `limit` bytes, with code 413.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, maxBytes } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(maxBytes(64 * 1024), json());
 * ```
 */
export function maxBytes(limit: number): Passthrough {
  requireCount("maxBytes: limit", limit);
  return defineStep("maxBytes", (msg) => {
    const size = msg.data.length;
    if (size > limit) throw new Rejected(413, `payload is ${size} bytes; the limit is ${limit}`);
    return msg;
  }, { detail: `${limit}` });
}
