import type { Msg } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { iterate } from "../../internal/async/iterate.ts";
import { dropGzipEncoding } from "../../internal/headers.ts";
import { requireCount, requireOptions } from "../../internal/options.ts";
import { concat } from "../../internal/text/bytes.ts";
import { messageOf } from "../../internal/text/show.ts";
import { defineDecoder } from "./decoder.ts";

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
const MAX_RATIO = 1032;
/** The most members that a payload is split into, as each needs a decompressor of its own. */
const MAX_MEMBERS = 10_000;
/** How often bytes inside a member may look like its end. Each time, it is inflated again. */
const MAX_FALSE_ENDS = 8;
/** A member of nothing is no longer than this, even with a file's name in its header. */
const MAX_EMPTY_MEMBER_BYTES = 512;

/**
 * Decompresses the payload, which may be several gzip members end to end. It removes `gzip` from
 * the `Content-Encoding` header.
 *
 * A payload that is not gzip is `Rejected` with code 400. One that inflates past `maxBytes`, or has
 * more than 10,000 members, is `Rejected` with code 413.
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

  return defineDecoder("gunzip", async (msg) => {
    const zipped = msg.data;
    if (zipped.length === 0) throw new Rejected(400, "the payload is empty");
    const whole = await inflate(zipped, maxBytes);
    const result = "error" in whole ? await inflateMembers(zipped, maxBytes) ?? whole : whole;
    if ("error" in result) {
      throw new Rejected(400, `the payload is not valid gzip: ${messageOf(result.error)}`, {
        cause: result.error,
      });
    }
    if (result.size > maxBytes) {
      throw new Rejected(413, `the payload inflates past ${maxBytes} bytes`);
    }
    msg.data = concat(result.chunks);
    dropGzipEncoding(msg);
    return msg;
  });
}

/** What was inflated. If `size` is past the limit, the chunks are not all. */
interface Inflated {
  chunks: Uint8Array[];
  size: number;
}

async function inflate(
  zipped: Uint8Array,
  maxBytes: number,
): Promise<Inflated | { error: unknown }> {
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
    return { error };
  }
  return { chunks, size };
}

/**
 * Inflates one member after another, or gives nothing if the bytes are not whole members. The web's
 * decompressor takes one member only and does not tell where it ends, so each likely end is tried.
 * The member's checksum proves the right one.
 */
async function inflateMembers(zipped: Uint8Array, maxBytes: number): Promise<Inflated | undefined> {
  const all: Inflated = { chunks: [], size: 0 };
  let members = 0;
  let falseEnds = 0;
  let start = 0;
  for (let end = 1; end <= zipped.length && all.size <= maxBytes; end++) {
    const atLast = end === zipped.length;
    if (atLast ? start === 0 : !mayEndMember(zipped, start, end)) continue;
    const member = await inflate(zipped.subarray(start, end), maxBytes - all.size);
    if ("error" in member) {
      if (++falseEnds > MAX_FALSE_ENDS) return undefined;
      continue;
    }
    if (++members > MAX_MEMBERS) {
      throw new Rejected(413, `the payload has more than ${MAX_MEMBERS} gzip members`);
    }
    for (const chunk of member.chunks) all.chunks.push(chunk);
    all.size += member.size;
    start = end;
  }
  return start === zipped.length || all.size > maxBytes ? all : undefined;
}

/** Whether a gzip header begins at `end`, after a size that a member from `start` could state. */
function mayEndMember(zipped: Uint8Array, start: number, end: number): boolean {
  const header = zipped[end] === 0x1f && zipped[end + 1] === 0x8b && zipped[end + 2] === 8;
  const length = end - start;
  if (!header || length < 4) return false;
  const size = new DataView(zipped.buffer, zipped.byteOffset).getUint32(end - 4, true);
  return size === 0 ? length <= MAX_EMPTY_MEMBER_BYTES : size <= length * MAX_RATIO;
}
