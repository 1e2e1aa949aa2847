/** Giving up on work, and waiting in a way that an abort ends. */

import { rootOf, type Scope, throwIfAborted } from "../../core/scope.ts";

export { rootOf };

/** Why the scope, or one around it, was aborted. */
export function abortReason(scope: Scope | undefined): Error | undefined {
  return scope && (scope.reason ?? abortReason(scope.parent));
}

/** Gives up on the work in the scope. */
export function abort(scope: Scope, reason: Error): void {
  if (scope.reason) return;
  scope.reason = reason;
  // A message with no runner has a plain scope, which the core asks nothing until now.
  scope.checkpoint ??= () => void throwIfAborted(scope);
  scope.controller?.abort(reason);
  // A copy, because each listener takes itself off the list.
  for (const listener of scope.listeners?.slice() ?? []) listener(reason);
}

/** Calls `listener` if the scope, or one around it, is aborted. */
export function listenForAbort(scope: Scope, listener: (reason: Error) => void): void {
  for (let s: Scope | undefined = scope; s; s = s.parent) {
    if (s.listeners) s.listeners.push(listener);
    else s.listeners = [listener];
  }
}

/** Undoes `listenForAbort`. */
export function stopListening(scope: Scope, listener: (reason: Error) => void): void {
  for (let s: Scope | undefined = scope; s; s = s.parent) {
    const at = s.listeners!.indexOf(listener);
    if (at === s.listeners!.length - 1) s.listeners!.pop();
    else if (at >= 0) s.listeners!.splice(at, 1);
  }
}

/** How long work that was given up on may hold up the next message of its key. */
export const ABANDONED_TASK_WAIT_MS = 30_000;

/** Notes work that nobody waits for any more. A runner keeps the message's key until it ends. */
function addAbandonedTask(scope: Scope, work: Promise<unknown>): void {
  (rootOf(scope).abandonedTasks ??= []).push(work.catch(() => {}));
}

/** Aborts the scope, and notes that `work` may go on running in it. */
export function abandon(scope: Scope, reason: Error, work: Promise<unknown>): void {
  addAbandonedTask(scope, work);
  abort(scope, reason);
}

/** Settles as `promise` does, or rejects as soon as the scope is aborted. */
export function unlessAborted<T>(
  scope: Scope,
  promise: Promise<T>,
  aborted?: () => void,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (reason: Error) => {
      stopListening(scope, giveUp);
      aborted?.();
      reject(reason);
    };
    listenForAbort(scope, giveUp);
    promise.then(
      (value) => (stopListening(scope, giveUp), resolve(value)),
      (error) => (stopListening(scope, giveUp), reject(error)),
    );
    const reason = abortReason(scope);
    if (reason) giveUp(reason);
  });
}

/** As `unlessAborted`, for a user's work, which an abort cannot stop: it becomes an abandoned task. */
export function raceAbort<T>(scope: Scope, work: Promise<T>): Promise<T> {
  return unlessAborted(scope, work, () => addAbandonedTask(scope, work));
}

/** Waits `ms`, but no longer than the scope is wanted. */
export function sleep(scope: Scope, ms: number): Promise<void> {
  let timer: ReturnType<typeof setTimeout>;
  const elapsed = new Promise<void>((resolve) => timer = setTimeout(resolve, ms));
  return unlessAborted(scope, elapsed).finally(() => clearTimeout(timer));
}
