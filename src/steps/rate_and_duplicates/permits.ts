/** The count of one key's limit: in this process, or in a bucket for all. */

import type { Entries } from "../../internal/store/entries.ts";
import { entryKey } from "../../internal/store/keys.ts";

/** So many messages may pass now. If none may, the next may after `waitMs`. */
export interface Grant {
  count: number;
  waitMs: number;
}

/** Takes permits for up to `wanted()` messages. It is not called again before it has answered. */
export type Permits = (wanted: () => number) => Grant | Promise<Grant>;

const ONE: Grant = { count: 1, waitMs: 0 };

/** Counts in memory. */
export function localPermits(limit: number, perMs: number): Permits {
  /** A ring of the times at which the last `limit` messages passed. */
  const passed: number[] = [];
  let oldest = 0;
  return () => {
    const now = performance.now();
    const waitMs = (passed[oldest] ?? -Infinity) + perMs - now;
    if (waitMs > 0) return { count: 0, waitMs };
    passed[oldest] = now;
    oldest = (oldest + 1) % limit;
    return ONE;
  };
}

/** So many messages have passed, no later than this time in Unix milliseconds. */
type Passed = [by: number, count: number];

/** A stored format, which `docs/formats.md` describes. */
export interface RateEntry {
  passed: Passed[];
}

/** Times are rounded up, so that an entry holds about this many at most. */
const MAX_TIMES = 100;
/** The share of the limit that a busy process books beyond what it needs. */
const EXTRA_SHARE = 0.01;
const LONGEST_JITTER_MS = 20;

/**
 * Counts in a bucket. A process books permits by compare-and-set, for a time just ahead, and uses
 * them only if the confirmation comes before that time. So a slow link cannot break the limit.
 */
export function sharedPermits(
  limit: number,
  perMs: number,
  entries: Entries<RateEntry>,
  id: string,
): Permits {
  const grainMs = limit > MAX_TIMES ? Math.ceil(perMs / MAX_TIMES) : 1;
  /** The time that messages have to go on, once they are let through. */
  const marginMs = Math.ceil(Math.min(perMs / 50, 50));
  let key: string | undefined;
  /** By `performance.now()`, when it is next worth asking. */
  let fullUntil = 0;
  /** How long the last two writes took. The quicker one counts, so that one hiccup is soon over. */
  let writeMs = [1, 1];

  /** What is left of the last booking. The next one gives it back. */
  let spare = { by: 0, count: 0 };

  function useSpare(wanted: number): Grant | undefined {
    if (spare.count === 0 || Date.now() + marginMs > spare.by) return undefined;
    const count = Math.min(spare.count, wanted);
    spare.count -= count;
    return { count, waitMs: 0 };
  }

  async function book(wanted: () => number): Promise<Grant> {
    key ??= await entryKey(id);
    // Messages that follow each other closely would otherwise need a write each.
    const extra = spare.count === 0 && Date.now() <= spare.by ? Math.floor(limit * EXTRA_SHARE) : 0;
    for (let conflicts = 0;;) {
      const { entry, revision } = await entries.read(key);
      const now = Date.now();
      const counts = new Map(entry?.passed.filter(([by]) => by + perMs >= now));
      if (counts.has(spare.by)) add(counts, spare.by, -spare.count);
      const free = limit - [...counts.values()].reduce((sum, count) => sum + count, 0);
      if (free <= 0) {
        const waitMs = Math.min(...counts.keys()) + perMs + 1 - now;
        fullUntil = performance.now() + waitMs;
        return { count: 0, waitMs };
      }
      if (wanted() === 0) return { count: 0, waitMs: 0 };
      const count = Math.min(free, wanted() + extra);
      const aheadMs = 2 * Math.min(...writeMs) + 2 + marginMs;
      const by = Math.ceil((now + aheadMs) / grainMs) * grainMs;
      add(counts, by, count);
      const written = await entries.write(key, { passed: [...counts] }, revision).catch((error) => {
        // The write may have been stored, and nothing must be given back twice.
        spare.count = 0;
        throw error;
      });
      if (written) {
        writeMs = [writeMs[1], Math.max(0, Date.now() - now)];
        spare = { by, count };
        const grant = useSpare(wanted());
        if (grant) return grant;
      } else if (++conflicts > 1) {
        const jitterMs = Math.random() * Math.min(conflicts, LONGEST_JITTER_MS);
        await new Promise((resolve) => setTimeout(resolve, jitterMs));
      }
    }
  }

  return (wanted) => {
    const waitMs = fullUntil - performance.now();
    return useSpare(wanted()) ?? (waitMs > 0 ? { count: 0, waitMs } : book(wanted));
  };
}

function add(counts: Map<number, number>, by: number, count: number): void {
  const sum = (counts.get(by) ?? 0) + count;
  if (sum > 0) counts.set(by, sum);
  else counts.delete(by);
}
