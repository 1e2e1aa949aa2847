import { toBytes } from "../../internal/text/bytes.ts";

/** The number that the server's `partition()` gives: the key's 32-bit FNV-1a hash, modulo the count. */
export function hashPartition(key: string, partitions: number): number {
  let hash = 0x811c9dc5;
  for (const byte of toBytes(key)) hash = Math.imul(hash ^ byte, 0x01000193);
  return (hash >>> 0) % partitions;
}
