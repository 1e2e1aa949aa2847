import type { Bucket } from "../internal/connection.ts";
import { decodeText } from "../internal/text/decode.ts";

/** Reads an entry of version 1. A key that is missing or deleted has no value. */
export async function readEntry<T>(
  store: Bucket,
  key: string,
): Promise<{ value: T | undefined; revision: number | undefined }> {
  const entry = await store.get(key);
  if (!entry?.value.length) return { value: undefined, revision: entry?.revision };
  try {
    const value = JSON.parse(decodeText(entry.value));
    if (value.v === 1) return { value, revision: entry.revision };
  } catch { /* refused below */ }
  throw new Error(`consume: the bucket's entry ${key} is not of version 1`);
}
