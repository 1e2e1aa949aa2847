import { MAX_DELAY_MS, requireDelay, requireThat } from "../options.ts";

/**
 * Milliseconds to wait after a failure: a number, a list whose last entry repeats, or a function
 * of the attempt that failed, counted from 1.
 * @internal
 */
export type Backoff = number | readonly number[] | ((attempt: number) => number);

/** Checks a backoff and makes it a function. The default doubles from `firstMs` to `mostMs`, with jitter. */
export function backoffOf(
  owner: string,
  backoff: Backoff | undefined,
  firstMs: number,
  mostMs = 30_000,
): (attempt: number) => number {
  const standard = (attempt: number) =>
    Math.min(firstMs * 2 ** (attempt - 1), mostMs) * (0.5 + Math.random() / 2);
  if (backoff === undefined) return standard;
  if (typeof backoff === "function") {
    return (attempt) => {
      const ms = backoff(attempt);
      requireThat(ms >= 0, `${owner}: the result of backoff`, "milliseconds", ms);
      return Math.min(ms, MAX_DELAY_MS);
    };
  }
  const list: number[] = [backoff].flat();
  requireThat(list.length, `${owner}: backoff`, "a list of one delay or more", list.length);
  for (const ms of list) requireDelay(`${owner}: backoff`, ms, 0);
  return (attempt) => list[Math.min(attempt, list.length) - 1];
}
