import { requireCount, requireThat } from "../../internal/options.ts";
import { toBytes } from "../../internal/text/bytes.ts";

/**
 * The partition of a key, from 0: the number that the server's `partition()` transform gives. For
 * a transform of several tokens, the key is those tokens joined with nothing between them.
 *
 * @example
 * ```ts
 * import { partitionOf } from "@msgpipe/msgpipe/jetstream";
 *
 * const subjectOf = (account: string) => `events.${partitionOf(account, 8)}.${account}`;
 * ```
 */
export function partitionOf(key: string, partitions: number): number {
  requireThat(typeof key === "string", "partitionOf: key", "text", key);
  requireCount("partitionOf: partitions", partitions);
  // The 32-bit FNV-1a hash of the key's UTF-8.
  let hash = 0x811c9dc5;
  for (const byte of toBytes(key)) hash = Math.imul(hash ^ byte, 0x01000193);
  return (hash >>> 0) % partitions;
}
