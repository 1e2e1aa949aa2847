import type { Msg } from "../../core/client_types.ts";
import { defineStep } from "../../internal/define_step.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";

/**
 * Compresses the payload.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { gzip } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(gzip());
 * ```
 */
export function gzip(): (msg: Msg) => Promise<MutableMsg> {
  return defineStep("gzip", async (msg) => {
    const plain = new Blob([msg.data as Uint8Array<ArrayBuffer>]).stream();
    const zipped = new Response(plain.pipeThrough(new CompressionStream("gzip")));
    msg.data = new Uint8Array(await zipped.arrayBuffer());
    return msg;
  });
}
