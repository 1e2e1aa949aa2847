/** Which keys to park. It is a pure function. */

import type { Amount } from "../dead_letters/stream_limits.ts";

/** The held messages of a key whose first message has failed, or waits for another reason. */
export interface KeyBacklog extends Amount {
  /** How long the first message will have waited by its next attempt. */
  waitMs: number;
}

/** Parking begins when waiting messages fill this share of a limit, before any other key waits. */
const CROWDED = 1 / 2;
/** It goes on until they fill no more than this share. */
const CLEARED = 1 / 8;
/** To park a key for a shorter wait would cost more than the wait. */
const LEAST_WAIT_MS = 250;

/** Whether so many held messages could get in the way of others. */
export function isCrowded(held: Amount, limit: Amount): boolean {
  return shareOf(held, limit) >= CROWDED;
}

/** The keys to park, with the largest backlog first. `limit` is what the partition may hold. */
export function keysToPark<K extends KeyBacklog>(waiting: readonly K[], limit: Amount): K[] {
  const left = { messages: 0, bytes: 0 };
  for (const { messages, bytes } of waiting) {
    left.messages += messages;
    left.bytes += bytes;
  }
  if (!isCrowded(left, limit)) return [];
  const candidates = waiting
    .filter(({ waitMs }) => waitMs >= LEAST_WAIT_MS)
    .sort((a, b) => shareOf(b, limit) - shareOf(a, limit));
  const chosen: K[] = [];
  for (const key of candidates) {
    if (shareOf(left, limit) <= CLEARED) break;
    chosen.push(key);
    left.messages -= key.messages;
    left.bytes -= key.bytes;
  }
  return chosen;
}

function shareOf({ messages, bytes }: Amount, limit: Amount): number {
  return Math.max(messages / limit.messages, bytes / limit.bytes);
}
