import type { Msg } from "../../core/client_types.ts";
import { defineStep } from "../../internal/define_step.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { keyOf, seal } from "./envelope.ts";

/**
 * Encrypts the payload with AES-GCM. The subject and the headers stay as they are.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { encrypt } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(encrypt(crypto.getRandomValues(new Uint8Array(32))));
 * ```
 */
export function encrypt(key: CryptoKey | Uint8Array): (msg: Msg) => Promise<MutableMsg> {
  const ready = keyOf("encrypt", key);
  return defineStep("encrypt", async (msg) => {
    msg.data = await seal(await ready(), msg.data);
    return msg;
  });
}
