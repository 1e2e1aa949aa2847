import { nanosEach } from "./measure.ts";

/** Nanoseconds for each of `count` calls, of which `concurrency` are under way at a time. */
export function concurrently(
  count: number,
  concurrency: number,
  call: (at: number) => unknown,
): Promise<number> {
  let next = 0;
  const caller = async () => {
    while (next < count) await call(next++);
  };
  return nanosEach(count, () => Promise.all(Array.from({ length: concurrency }, caller)));
}
