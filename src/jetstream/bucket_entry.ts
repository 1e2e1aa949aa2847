import type { Bucket } from "../internal/connection.ts";
import { adviceIfMissing } from "../internal/store/entries.ts";
import { readFromLeader } from "../internal/store/leader_read.ts";
import { toBytes } from "../internal/text/bytes.ts";
import { decodeText } from "../internal/text/decode.ts";
import { messageOf } from "../internal/text/show.ts";

const MAX_CONFLICTS = 20;

/**
 * The key of a consumer's membership, and the start of its other keys. A character that a key may
 * not hold is `=` and its bytes in hex.
 */
export function consumerKey(stream: string, durable: string): string {
  const escape = (name: string) =>
    name.replace(
      /[^\w-]/gu,
      (found) =>
        Array.from(toBytes(found), (byte) => `=${byte.toString(16).padStart(2, "0")}`).join(""),
    );
  return `mp1-order.${escape(stream)}.${escape(durable)}`;
}

/** Reads the newest entry, of version 1. A key that is missing or deleted has no value. */
export async function readEntry<T>(
  store: Bucket,
  key: string,
): Promise<{ value: T | undefined; revision: number | undefined }> {
  const entry = await readFromLeader(store, key).catch((cause) => {
    const advice = adviceIfMissing(store, cause);
    throw advice ? new Error(`consume: ${messageOf(cause)}${advice}`, { cause }) : cause;
  });
  if (!entry?.value.length) return { value: undefined, revision: entry?.revision };
  try {
    const value = JSON.parse(decodeText(entry.value));
    if (value.v === 1) return { value, revision: entry.revision };
  } catch { /* refused below */ }
  throw new Error(`consume: the bucket's entry ${key} is not of version 1`);
}

/** Replaces the entry that had this revision. Resolves to the new one. */
export function writeEntry(
  store: Bucket,
  key: string,
  value: object,
  revision: number | undefined,
): Promise<number> {
  const data = toBytes(JSON.stringify({ v: 1, ...value }));
  return revision === undefined ? store.create(key, data) : store.update(key, data, revision);
}

/** Whether a write failed because another came first. */
export function isConflict(error: unknown): boolean {
  return /wrong last sequence/i.test(messageOf(error));
}

/** Changes an entry that others may be changing too. If `change` returns nothing, it stays. */
export async function updateEntry<T extends object>(
  store: Bucket,
  key: string,
  change: (value: T | undefined) => T | undefined,
): Promise<void> {
  for (let conflicts = 0;; conflicts++) {
    const { value, revision } = await readEntry<T>(store, key);
    const changed = change(value);
    if (!changed) return;
    try {
      return void await writeEntry(store, key, changed, revision);
    } catch (error) {
      if (!isConflict(error) || conflicts === MAX_CONFLICTS) throw error;
    }
  }
}
