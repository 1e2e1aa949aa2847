/** Which messages of a chaos run are hard on their worker, and what their steps do. */

import { statSync, writeFileSync } from "node:fs";

/** Longer than any worker lives between two deploys. */
export const LONG_BACKOFF_MS = 15_000;
const BLOCK_MS = 10;
/** Each run of so many messages begins with those that block, so that they form a backlog. */
const STRETCH = 50_000;
const LONG_WAITERS = 10;

/** Holds the event loop for 10 ms, for the share of the messages that do so. */
export function blockIfDue(n: number, messages: number, share: number): void {
  if (n % STRETCH >= Math.min(messages, STRETCH) * share) return;
  for (const endsAt = performance.now() + BLOCK_MS; performance.now() < endsAt;);
}

/**
 * A few messages of the first half, of different keys, fail until they have been left alone for a
 * whole long backoff. If deploys cut that wait short they never succeed, and the run fails.
 */
export function failUntilLeftAlone(n: number, messages: number, dir: string): void {
  const every = Math.floor(messages / 2 / LONG_WAITERS) + 1;
  if (n % every !== 0 || n / every >= LONG_WAITERS) return;
  const file = `${dir}/failed-${n}`;
  const failedAt = statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
  // The clock of a file's times is a little coarse.
  if (Date.now() - failedAt >= LONG_BACKOFF_MS - 100) return;
  writeFileSync(file, `${Date.now()}`);
  throw new Error("it needs a long backoff");
}
