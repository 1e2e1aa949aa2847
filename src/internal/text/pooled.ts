/**
 * Encoding for bytes that go straight to the client. `TextEncoder.encode` makes an `ArrayBuffer` each
 * time, and those cost the relay a fifth of its time; see `bench/throughput.ts`. These share larger
 * buffers. No user's step ever sees them, since their `buffer` holds other messages too.
 */

import { bytesOf, jsonOf } from "../../core/encode.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY, type Body } from "../../core/state.ts";

const POOL_BYTES = 65_536;
/** Longer text gets a buffer of its own. */
const MAX_POOLED_LENGTH = 4096;

const encoder = /* @__PURE__ */ new TextEncoder();
/** The current buffer, and how much of it is given out. That part is never reused. */
let pool: ArrayBuffer | undefined;
let used = 0;

/** Text as UTF-8. */
export function toPooledBytes(text: string): Uint8Array {
  if (text.length > MAX_POOLED_LENGTH) return encoder.encode(text);
  // No character takes more than three bytes for each unit of its length.
  if (!pool || POOL_BYTES - used < 3 * text.length) {
    pool = new ArrayBuffer(POOL_BYTES);
    used = 0;
  }
  const { written } = encoder.encodeInto(text, new Uint8Array(pool, used));
  const bytes = new Uint8Array(pool, used, written);
  used += written;
  return bytes;
}

/** The same bytes as `msg.data`, for a send. */
export function bytesToSend(msg: MutableMsg): Uint8Array {
  const body = msg[BODY] as Body & { sent?: Uint8Array } | undefined;
  if (!body || body.data || body.codec) return msg.data;
  return body.sent ??= bytesOf(body.value) ?? toPooledBytes(jsonOf(body.value));
}
