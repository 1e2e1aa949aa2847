/**
 * `deno task test:soak` does some work 20,000 times, a thousand at a time, and compares what is held
 * with what was held after the first thousand. The files' names keep them out of `deno task test`.
 */

import assert from "node:assert/strict";
import { subscriptionsOf } from "../contract/chat.ts";
import { type Streams, withStreams } from "../jetstream/streams.ts";
import { until } from "../support/basics.ts";
import { trackTimers } from "../support/timers.ts";
import type { Work } from "./work.ts";

/** Sets a case up. What it adds to `running` is stopped after the last measure. */
type Case = (t: Streams, running: AsyncDisposableStack) => Work | Promise<Work>;

const FIRST = 1000;
const TOTAL = 20_000;
/** Compiled code and tables that have doubled take some of this. It is about 50 bytes for each run. */
const HEAP_SLACK_BYTES = 1_000_000;

/** Makes a test of each case. */
export function soak(cases: Record<string, Case>): void {
  for (const [name, prepare] of Object.entries(cases)) {
    Deno.test(`nothing grows with use: ${name}`, async () => {
      await using t = await withStreams();
      using timers = trackTimers("all");
      await using running = new AsyncDisposableStack();
      assert.deepEqual(await growthOf(t, timers.live, await prepare(t, running)), []);
      assert.deepEqual(t.errors, []);
    });
  }
}

/** The names of the measures that are higher at the end, each with both figures. */
export async function growthOf(
  t: Streams,
  timers: ReadonlySet<unknown>,
  work: Work,
  { total = TOTAL, patienceMs = 10_000 } = {},
): Promise<string[]> {
  const measure = async () => ({
    consumers: (await t.jsm.streams.list().next())
      .reduce((sum, { state }) => sum + state.consumer_count, 0),
    subscriptions: subscriptionsOf(t.nc),
    requests: Object(t.nc).protocol.muxSubscriptions.size(),
    timers: timers.size,
    heap: heapBytes(),
  });
  await work(FIRST);
  const before = await measure();
  for (let done = FIRST; done < total; done += FIRST) {
    await work(FIRST);
    // Otherwise a weak map's table would be as large as the time between two collections makes it.
    collectGarbage();
  }

  // An idle runner's timers and requests come and go, so it is enough that each was once as low.
  const grown = new Map(Object.keys(before).map((name) => [name, ""]));
  await until(async () => {
    for (const [name, now] of Object.entries(await measure())) {
      const then = before[name as keyof typeof before];
      if (now <= then + (name === "heap" ? HEAP_SLACK_BYTES : 0)) grown.delete(name);
      else if (grown.has(name)) grown.set(name, `${name}: ${then}, and then ${now}`);
    }
    return grown.size === 0;
  }, patienceMs).catch((error) => {
    if (!error.message.startsWith("never came true")) throw error;
  });
  return [...grown.values()];
}

/** It needs `--v8-flags=--expose-gc`. */
const collectGarbage = () => (globalThis as unknown as { gc(): void }).gc();

/** What is reachable, with the contents of buffers. */
function heapBytes(): number {
  // Buffers are freed one collection after their owners.
  collectGarbage();
  collectGarbage();
  const { heapUsed, external } = Deno.memoryUsage();
  return heapUsed + external;
}
