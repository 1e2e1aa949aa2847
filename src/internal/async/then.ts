import { isThenable } from "../../core/run_steps.ts";

/** Goes on with `value`: at once if it is there, later if it is a promise. */
export function then<T, R>(
  value: T | PromiseLike<T>,
  next: (value: T) => R,
): R | Promise<Awaited<R>> {
  return isThenable(value) ? Promise.resolve(value).then(next) as Promise<Awaited<R>> : next(value);
}

/** Calls `work` and goes on with its result or its failure, with no promise unless it made one. */
export function attempt<T, R>(
  work: () => T | PromiseLike<T>,
  next: (value: T) => R,
  failed: (error: unknown) => R,
): R | Promise<Awaited<R>> {
  let value;
  try {
    value = work();
  } catch (error) {
    return failed(error);
  }
  if (!isThenable(value)) return next(value);
  return Promise.resolve(value).then(next, failed) as Promise<Awaited<R>>;
}

/** Calls a user's hook, whose failure, thrown or rejected, goes to the console and no further. */
export function callHook(hook: () => unknown): void {
  attempt(hook, () => {}, (error) => console.error("msgpipe: a hook failed:", error));
}
