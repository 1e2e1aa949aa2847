/**
 * The encrypted payload, a stored format: one byte of version, a nonce of 12 bytes, then the
 * AES-GCM ciphertext with its tag of 16 bytes. The version byte is the additional data.
 */

import { concat, isBytes } from "../../internal/text/bytes.ts";
import { Rejected } from "../../core/errors.ts";
import { requireThat } from "../../internal/options.ts";

const VERSION = 1;
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

/** Checks a key now, and imports it when it is first needed. */
export function keyOf(
  usage: "encrypt" | "decrypt",
  key: CryptoKey | Uint8Array,
): () => CryptoKey | Promise<CryptoKey> {
  if (isBytes(key)) {
    requireThat(
      [16, 32].includes(key.length),
      `${usage}: a key's length`,
      "16 or 32 bytes",
      key.length,
    );
    const raw = new Uint8Array(key);
    let imported: Promise<CryptoKey> | undefined;
    return () => imported ??= crypto.subtle.importKey("raw", raw, "AES-GCM", false, [usage]);
  }
  if (key?.algorithm?.name === "AES-GCM" && key.usages.includes(usage)) return () => key;
  // The value stays out of the message: it may be a secret.
  throw new TypeError(
    `${usage}: a key must be 16 or 32 bytes, or an AES-GCM CryptoKey that may ${usage}`,
  );
}

function parameters(iv: Uint8Array): AesGcmParams {
  return { name: "AES-GCM", iv: iv as BufferSource, additionalData: Uint8Array.of(VERSION) };
}

/** Encrypts under a fresh nonce. */
export async function seal(key: CryptoKey, plain: Uint8Array): Promise<Uint8Array> {
  const nonce = crypto.getRandomValues(new Uint8Array(NONCE_BYTES));
  const sealed = await crypto.subtle.encrypt(parameters(nonce), key, plain as BufferSource);
  return concat([Uint8Array.of(VERSION), nonce, new Uint8Array(sealed)]);
}

/** Decrypts, or returns `undefined` if the key is another or the bytes were changed. */
export async function unseal(
  key: CryptoKey,
  envelope: Uint8Array,
): Promise<Uint8Array | undefined> {
  if (envelope.length < 1 + NONCE_BYTES + TAG_BYTES) {
    throw new Rejected(400, `the payload is too short to be encrypted: ${envelope.length} bytes`);
  }
  if (envelope[0] !== VERSION) {
    throw new Rejected(400, `the payload is not encrypted, or has unknown version ${envelope[0]}`);
  }
  const nonce = envelope.subarray(1, 1 + NONCE_BYTES);
  const sealed = envelope.subarray(1 + NONCE_BYTES) as BufferSource;
  return await crypto.subtle.decrypt(parameters(nonce), key, sealed)
    .then((plain) => new Uint8Array(plain), () => undefined);
}
