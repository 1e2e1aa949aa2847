import type { Incoming } from "./client_types.ts";

/**
 * What all copies of one message share: where it came from, and whether it is still wanted.
 * A wrapper runs its step in a child scope, which it can abort or label on its own.
 * @internal
 */
export interface Scope {
  source: Incoming | undefined;
  parent?: Scope | undefined;
  /** Why the work was given up. Children are aborted with it. */
  reason?: Error | undefined;
  controller?: AbortController;
  signal?: AbortSignal;
  /** Called on abort. Far cheaper than a listener on a signal. */
  listeners?: Set<(reason: Error) => void>;
  /** The first of them, which is all that most scopes ever have, needs no set. */
  listener?: ((reason: Error) => void) | undefined;
  /** Tells this scope from its siblings: `p3` for a part, `b1` for a branch. */
  label?: string | undefined;
  /** How many steps on its path have made labelled children. On an attempt: when it began. */
  forks?: number | undefined;
  /** On an attempt of `retry` or `policy`: the first attempt of that call. */
  firstAttempt?: Scope | undefined;
  /** On the root: work that was given up on and may still be running. */
  stragglers?: Promise<unknown>[];
}

/** Why the scope, or one around it, was aborted. */
export function abortReason(scope: Scope | undefined): Error | undefined {
  return scope && (scope.reason ?? abortReason(scope.parent));
}

/** The scope's signal, made on first use because a controller costs microseconds. */
export function signalOf(scope: Scope): AbortSignal {
  if (!scope.signal) {
    const { signal } = scope.controller = new AbortController();
    if (scope.reason) scope.controller.abort(scope.reason);
    scope.signal = scope.parent ? AbortSignal.any([signal, signalOf(scope.parent)]) : signal;
  }
  return scope.signal;
}

/** Throws the reason if the scope was aborted. */
export function throwIfAborted(scope: Scope | undefined): void {
  const reason = abortReason(scope);
  if (reason) throw reason;
}
