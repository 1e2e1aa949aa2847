/** Ways to keep a step or a runner busy. */

import type { Runner } from "@msgpipe/msgpipe/run";
import type { Streams } from "../jetstream/streams.ts";
import { until } from "../support/basics.ts";

/** Does the work this many times, and resolves when all of it has ended. */
export type Work = (count: number) => Promise<unknown>;

export const AT_ONCE = 50;

/** Work that calls `once` with 0, 1, 2 and so on, many at a time. */
export function times(once: (n: number) => unknown): Work {
  let next = 0;
  return (count) => {
    const end = next + count;
    return Promise.all(Array.from({ length: AT_ONCE }, async () => {
      while (next < end) await once(next++);
    }));
  };
}

/** Work that stores messages in IN, on 100 subjects, and waits until the runner has finished them. */
export function feeding(t: Streams, { stats }: Pick<Runner, "stats">): Work {
  const send = times((n) => t.js.publish(`in.k${n % 100}`, `${n}`));
  return async (count) => {
    const goal = stats.ok + stats.dead + count;
    await send(count);
    await until(() => stats.ok + stats.dead >= goal, 300_000);
  };
}
