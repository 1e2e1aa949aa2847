import { nuid } from "@nats-io/nats-core";
import { defineStep } from "../../internal/define_step.ts";
import { peekHeaders, readHeader, writeHeader } from "../../internal/headers.ts";
import type { Passthrough } from "../../internal/step_types.ts";

/**
 * Keeps the message's `Correlation-Id` header, or creates one. The header goes with the reply and
 * with all that later steps send. The id is also `context.correlationId`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { correlate, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(correlate(), tap((_, msg) => console.log(msg.context.correlationId)));
 * ```
 */
export function correlate(): Passthrough {
  return defineStep("correlate", (msg) => {
    const id = readHeader(peekHeaders(msg), "Correlation-Id") || nuid.next();
    writeHeader(msg, "Correlation-Id", id);
    msg.context.correlationId = id;
    return msg;
  });
}
