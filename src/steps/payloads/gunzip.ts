import type { Msg } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { iterate } from "../../internal/async/iterate.ts";
import { defineStep } from "../../internal/define_step.ts";
import { dropGzipEncoding } from "../../internal/headers.ts";
import { requireCount, requireOptions } from "../../internal/options.ts";
import { concat } from "../../internal/text/bytes.ts";
import { messageOf } from "../../internal/text/show.ts";

/** Options for {@linkcode gunzip}. */
export interface GunzipOptions {
  /**
   * The most bytes that a payload may inflate to.
   * @default 67108864
   */
  maxBytes?: number;
}

/** A decompressor inflates all that it is given at once, by up to 1,032 times. */
const SLICE_BYTES = 4096;

/**
 * Decompresses the payload. Past `maxBytes` it stops, with code 413; what is no gzip has code 400.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { gunzip, json } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(gunzip({ maxBytes: 1024 * 1024 }), json());
 * ```
 */
export function gunzip(options: GunzipOptions = {}): (msg: Msg) => Promise<MutableMsg> {
  requireOptions("gunzip", options, ["maxBytes"]);
  const { maxBytes = 64 * 1024 * 1024 } = options;
  requireCount("gunzip: maxBytes", maxBytes);

  return defineStep("gunzip", async (msg) => {
    const zipped = msg.data;
    if (zipped.length === 0) throw new Rejected(400, "the payload is empty");
    let at = 0;
    const slices = new ReadableStream<BufferSource>({
      pull: (out) =>
        at < zipped.length
          ? out.enqueue(new Uint8Array(zipped.subarray(at, at += SLICE_BYTES)))
          : out.close(),
    }, { highWaterMark: 0 });

    const chunks: Uint8Array[] = [];
    let size = 0;
    try {
      for await (const chunk of iterate(slices.pipeThrough(new DecompressionStream("gzip")))) {
        if ((size += chunk.length) > maxBytes) break;
        chunks.push(chunk);
      }
    } catch (error) {
      throw new Rejected(400, `the payload is not valid gzip: ${messageOf(error)}`, {
        cause: error,
      });
    }
    if (size > maxBytes) throw new Rejected(413, `the payload inflates past ${maxBytes} bytes`);
    msg.data = concat(chunks);
    dropGzipEncoding(msg);
    return msg;
  });
}
