import type { Msg } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { requireThat } from "../../internal/options.ts";
import { defineDecoder } from "./decoder.ts";
import { keyOf, unseal } from "./envelope.ts";

/**
 * Decrypts what `encrypt` made, trying each key in turn. A payload that was changed, or that fits
 * no key, is `Rejected` with code 400.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { decrypt, json } from "@msgpipe/msgpipe/steps";
 *
 * const [current, retired] = [new Uint8Array(32).fill(2), new Uint8Array(32).fill(1)];
 * new Pipeline(decrypt([current, retired]), json());
 * ```
 */
export function decrypt(
  keys: CryptoKey | Uint8Array | readonly (CryptoKey | Uint8Array)[],
): (msg: Msg) => Promise<MutableMsg> {
  const ring = [keys].flat().map((key) => keyOf("decrypt", key));
  requireThat(ring.length, "decrypt: the number of keys", "1 or more", ring.length);
  return defineDecoder("decrypt", async (msg) => {
    for (const ready of ring) {
      const plain = await unseal(await ready(), msg.data);
      if (!plain) continue;
      msg.data = plain;
      return msg;
    }
    throw new Rejected(400, "the payload was changed, or was encrypted with another key");
  });
}
