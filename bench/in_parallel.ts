import { nanosEach } from "./measure.ts";

/** Nanoseconds for each of `count` calls of `work`, of which `concurrency` run at once. */
export function inParallel(
  count: number,
  concurrency: number,
  work: () => Promise<unknown>,
): Promise<number> {
  let left = count;
  const lane = async () => {
    while (left-- > 0) await work();
  };
  return nanosEach(count, () => Promise.all(Array.from({ length: concurrency }, lane)));
}
