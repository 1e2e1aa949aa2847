/** Giving up on work, and waiting in a way that an abort ends. */

import { type Scope, throwIfAborted } from "../../core/scope.ts";

/** Gives up on the work in the scope. */
export function abort(scope: Scope, reason: Error): void {
  if (scope.reason) return;
  scope.reason = reason;
  scope.controller?.abort(reason);
  scope.listener?.(reason);
  scope.listeners?.forEach((listener) => listener(reason));
}

/** Calls `listener` if the scope, or one around it, is aborted. Returns the way to stop that. */
export function onAbort(scope: Scope, listener: (reason: Error) => void): () => void {
  for (let s: Scope | undefined = scope; s; s = s.parent) {
    if (s.listener) (s.listeners ??= new Set()).add(listener);
    else s.listener = listener;
  }
  return () => {
    for (let s: Scope | undefined = scope; s; s = s.parent) {
      if (s.listener === listener) s.listener = undefined;
      else s.listeners?.delete(listener);
    }
  };
}

/** The scope of the whole delivery. */
export function rootOf(scope: Scope): Scope {
  return scope.parent ? rootOf(scope.parent) : scope;
}

/** Aborts the scope, and notes that `work` may go on running in it. */
export function abandon(scope: Scope, reason: Error, work: Promise<unknown>): void {
  (rootOf(scope).stragglers ??= []).push(work.catch(() => {}));
  abort(scope, reason);
}

/** Waits for `work`, but no longer than the scope is wanted. */
export function unlessAborted<T>(scope: Scope, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    work.then(resolve, reject).finally(onAbort(scope, reject));
    throwIfAborted(scope);
  });
}

/** Waits `ms`, but no longer than the scope is wanted. */
export function sleep(scope: Scope, ms: number): Promise<void> {
  let timer: ReturnType<typeof setTimeout>;
  const elapsed = new Promise<void>((resolve) => timer = setTimeout(resolve, ms));
  return unlessAborted(scope, elapsed).finally(() => clearTimeout(timer));
}
