/**
 * Encoding for bytes that go straight to the client. `TextEncoder.encode` makes an `ArrayBuffer` each
 * time, and those cost the relay a fifth of its time; see `bench/throughput.ts`. These share larger
 * buffers. No user's step ever sees them, since their `buffer` holds other messages too.
 */

import type { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY, type Body } from "../../core/state.ts";

const POOL_BYTES = 65_536;
/** Longer text gets a buffer of its own. */
const MAX_POOLED_LENGTH = 4096;

const encoder = /* @__PURE__ */ new TextEncoder();
/** The part of the current buffer that is still free. A part that is given out is never reused. */
let free: Uint8Array | undefined;

/** Text as UTF-8. */
export function toPooledBytes(text: string): Uint8Array {
  if (text.length > MAX_POOLED_LENGTH) return encoder.encode(text);
  // No character takes more than three bytes for each unit of its length.
  if (!free || free.length < 3 * text.length) free = new Uint8Array(POOL_BYTES);
  const { written } = encoder.encodeInto(text, free);
  const bytes = free.subarray(0, written);
  free = free.subarray(written);
  return bytes;
}

/** The same bytes as `msg.data`, for a send. */
export function bytesToSend(msg: MutableMsg): Uint8Array {
  const body = msg[BODY] as Body & { sent?: Uint8Array } | undefined;
  if (!body || body.data || body.codec) return msg.data;
  return body.sent ??= toPooledBytes(JSON.stringify(body.value) ?? "");
}
