/** The count of one key's limit: in this process, or in a bucket for all. */

import type { Entries } from "../../internal/store/entries.ts";
import { entryId, entryKey } from "../../internal/store/keys.ts";
import { type PauseEntry, RightOfWay } from "./right_of_way.ts";
import { type Rate, type Turn, Turns } from "./turns.ts";

/** So many messages may pass now. If none may, the next may after `waitMs`. */
export interface Grant {
  count: number;
  waitMs: number;
}

export interface Permits {
  /** Takes permits for up to `wanted()` messages. It is not called again before it has answered. */
  take(wanted: () => number): Grant | Promise<Grant>;
  /** Frees the latest permit, for a message that has just passed and will not make its call. */
  giveBack(): void;
}

const ONE: Grant = { count: 1, waitMs: 0 };
const NONE: Grant = { count: 0, waitMs: 0 };

/** Counts in memory. */
export function localPermits(limit: number, perMs: number): Permits {
  /** A ring of the times at which the last `limit` messages passed. */
  const passed: number[] = [];
  let oldest = 0;
  return {
    take() {
      const now = performance.now();
      const waitMs = (passed[oldest] ?? -Infinity) + perMs - now;
      if (waitMs > 0) return { count: 0, waitMs };
      passed[oldest] = now;
      oldest = (oldest + 1) % limit;
      return ONE;
    },
    giveBack() {
      oldest = (oldest + limit - 1) % limit;
      passed[oldest] = -Infinity;
    },
  };
}

/** So many messages have passed, no later than this time in Unix milliseconds. */
type Passed = [by: number, count: number];

/** A stored format, which `docs/formats.md` describes. */
export interface RateEntry {
  passed: Passed[];
  /** The processes that wait for permits, if any do. */
  waiting?: Turn[];
}

/** A limit that processes share. */
export interface SharedLimit extends Rate {
  name: string;
  counts: Entries<RateEntry>;
  pauses: Entries<PauseEntry>;
  /**
   * How long the last two writes of any key took. The quicker counts, so one hiccup is soon over.
   */
  writeMs: [number, number];
}

/** Times are rounded up, so that an entry holds about this many at most. */
const MAX_TIMES = 100;
/**
 * What a busy process books beyond what it needs: the permits that become free in the time of so
 * many writes, within bounds that are shares of the limit.
 */
const EXTRA = { writes: 8, leastShare: 0.01, mostShare: 0.1 };
/** How much later a booking may be for, while half the limit is free: a share of the span. */
const SLACK = { share: 0.1, mostMs: 250 };
const LONGEST_JITTER_MS = 20;
/** After so many conflicts in a row, a process asks the others for a pause. */
const CONFLICTS_BEFORE_ASKING = 4;
/**
 * How long free permits are kept for a process that waits: this share of the span, within bounds.
 */
const GRACE = { share: 0.05, leastMs: 50, mostMs: 1000 };

/**
 * Counts in a bucket. A process books permits by compare-and-set, for a time just ahead, and uses
 * them only if the publish ack comes before that time. So a slow link cannot break the limit.
 */
export function sharedPermits(shared: SharedLimit, ownKey: string): Permits {
  const { limit, perMs, name, counts: entries, pauses } = shared;
  const process = Math.random().toString(36).slice(2, 10);
  const rightOfWay = new RightOfWay(pauses, entryId(name, ownKey, "rateLimit pause"), process);
  const graceMs = clamp(perMs * GRACE.share, GRACE.leastMs, GRACE.mostMs);
  const grainMs = limit > MAX_TIMES ? Math.ceil(perMs / MAX_TIMES) : 1;
  /** The time that messages have to go on, once they are let through. */
  const marginMs = Math.ceil(Math.min(perMs / 50, 50));
  let key: string | undefined;
  /** By `performance.now()`, when it is next worth asking. */
  let fullUntil = 0;

  /** What is left of the last booking. The next one gives it back. */
  let spare = { by: 0, count: 0 };
  /** This process's latest permits, oldest first. */
  const used: Passed[] = [];
  /** The times of the permits that messages have given back. The next booking frees them. */
  const givenBack: number[] = [];

  function useSpare(wanted: number): Grant | undefined {
    if (spare.count === 0 || Date.now() + marginMs > spare.by) return undefined;
    const count = Math.min(spare.count, wanted);
    spare.count -= count;
    if (used.at(-1)?.[0] === spare.by) used.at(-1)![1] += count;
    else if (count > 0 && used.push([spare.by, count]) > MAX_TIMES) used.shift();
    return { count, waitMs: 0 };
  }

  async function write(entry: RateEntry, revision: number): Promise<boolean> {
    if (!entry.waiting?.length) delete entry.waiting;
    const startedAt = Date.now();
    const written = await entries.write(key!, entry, revision);
    shared.writeMs = [shared.writeMs[1], Math.max(0, Date.now() - startedAt)];
    if (written) rightOfWay.wrote();
    return !!written;
  }

  /** Books permits, or a place in the queue for them. Gives nothing if another write came first. */
  async function attempt(wanted: () => number, extra: number): Promise<Grant | undefined> {
    const { entry, revision } = await entries.read(key!);
    if (wanted() === 0) return NONE;
    const now = Date.now();
    const passed = entry?.passed.filter(([by]) => by + perMs >= now) ?? [];
    const counts = new Map(passed);
    // Permits that this process has booked and not used are still its own, whoever is waiting.
    const returned: Passed[] = [[spare.by, spare.count], ...givenBack.map((by): Passed => [by, 1])];
    let unused = 0;
    for (const [by, count] of returned) {
      unused += Math.min(count, counts.get(by) ?? 0);
      add(counts, by, -count);
    }
    const free = limit - [...counts.values()].reduce((sum, count) => sum + count, 0);
    const turns = new Turns(entry?.waiting ?? [], process, shared, now);
    const count = Math.min(Math.max(turns.allowance(free), unused), free, wanted() + extra);
    const aheadMs = 2 * Math.min(...shared.writeMs) + 2 + marginMs;

    if (count <= 0) {
      const nextFree = Math.min(...counts.keys()) + perMs + 1;
      const askAt = free > 0 ? Math.min(nextFree, turns.firstExpiry) : nextFree;
      const keptMs = graceMs + 2 * aheadMs;
      // While others take the permits that are kept for them, a write would get in their way.
      if (!turns.isSettledUntil((free > 0 ? now : askAt) + keptMs / 2)) {
        const waiting = turns.waiting(askAt, Math.ceil(askAt + keptMs));
        if (!await write({ passed, waiting }, revision)) return undefined;
      }
      // A permit that was given back meanwhile is worth another look.
      if (givenBack.length >= returned.length) return attempt(wanted, extra);
      const waitMs = Math.max(0, askAt - Date.now());
      fullUntil = performance.now() + waitMs;
      return { count: 0, waitMs };
    }

    // Far from the limit, a later time holds up nobody, and saves a slow write from being repeated.
    const hasRoom = !entry?.waiting && free - count >= limit / 2;
    const slackMs = hasRoom ? Math.min(perMs * SLACK.share, SLACK.mostMs) : 0;
    const by = Math.ceil((now + aheadMs + slackMs) / grainMs) * grainMs;
    add(counts, by, count);
    const booked = { passed: [...counts], waiting: turns.afterTaking(Math.max(0, count - unused)) };
    const isWritten = await write(booked, revision).catch((error) => {
      // The write may have been stored, and nothing must be given back twice.
      spare.count = givenBack.length = 0;
      throw error;
    });
    if (!isWritten) return undefined;
    givenBack.splice(0, returned.length - 1);
    spare = { by, count };
    return useSpare(wanted()) ?? attempt(wanted, extra);
  }

  async function book(wanted: () => number): Promise<Grant> {
    // Messages that follow each other closely would otherwise need a write each.
    const isBusy = spare.count === 0 && Date.now() <= spare.by;
    const share = EXTRA.writes * Math.min(...shared.writeMs) / perMs;
    const extra = isBusy ? Math.floor(limit * clamp(share, EXTRA.leastShare, EXTRA.mostShare)) : 0;
    key ??= await entryKey(entryId(name, ownKey, "rateLimit"));
    const pauseMs = await rightOfWay.pauseMs();
    if (pauseMs > 0) await sleep(pauseMs);
    for (let conflicts = 1;; conflicts++) {
      const startedAt = performance.now();
      const grant = await attempt(wanted, extra);
      if (grant) return grant;
      if (conflicts % CONFLICTS_BEFORE_ASKING === 0) {
        await rightOfWay.ask(performance.now() - startedAt);
      } else if (conflicts > 1) await sleep(Math.random() * Math.min(conflicts, LONGEST_JITTER_MS));
    }
  }

  return {
    take(wanted) {
      const waitMs = fullUntil - performance.now();
      return useSpare(wanted()) ?? (waitMs > 0 ? { count: 0, waitMs } : book(wanted));
    },
    giveBack() {
      const latest = used.at(-1);
      if (!latest) return;
      if (--latest[1] === 0) used.pop();
      givenBack.push(latest[0]);
      fullUntil = 0;
    },
  };
}

function add(counts: Map<number, number>, by: number, count: number): void {
  const sum = (counts.get(by) ?? 0) + count;
  if (sum > 0) counts.set(by, sum);
  else counts.delete(by);
}

function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(value, least), most);
}

function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
