import { nanosEach } from "./measure.ts";

/** Nanoseconds for each of `count` calls, of which `lanes` are under way at a time. */
export function inLanes(
  count: number,
  lanes: number,
  call: (at: number) => unknown,
): Promise<number> {
  let next = 0;
  const lane = async () => {
    while (next < count) await call(next++);
  };
  return nanosEach(count, () => Promise.all(Array.from({ length: lanes }, lane)));
}
