import type { Incoming } from "./client_types.ts";

/**
 * A piece of work on one message that can be cancelled. All copies of the message share it. A
 * wrapper runs its step in a child scope, so that it can abort that step alone.
 * @internal
 */
export interface Scope {
  /** The message that the work is for, as it arrived. */
  source: Incoming | undefined;
  parent?: Scope | undefined;
  /** Inside `each`: stands for the part that the work is for. */
  part?: unknown;
  /** Why the work was given up. Children are aborted with it. */
  reason?: Error | undefined;
  /** Whether it may be aborted for taking too long. Its steps then note their waits for NATS. */
  hasTimeLimit?: boolean;
  /** How long its work has paused to let the event loop turn. `timeout` does not count that. */
  pausedMs?: number;
  /**
   * Called before a step that follows a wait. It throws if the scope was aborted, and
   * returns a promise if the work must first let the event loop turn.
   */
  checkpoint?(): Promise<void> | undefined;
  /** A child scope makes its own, whose signal also aborts with its parent's. */
  controller?: AbortController;
  /** Called on abort. Built-in steps listen here, so that most messages need no signal. */
  listeners?: ((reason: Error) => void)[] | undefined;
  /** On the root: work that was given up on and may still be running. */
  abandonedTasks?: Promise<unknown>[];
  /** On the root: stands for the first pipeline that the message entered. */
  pipeline?: unknown;
  /** On the root: header values that are not for its reply, if they are credentials. */
  withheld?: string[];
}

/** The scope of the whole delivery. */
export function rootOf(scope: Scope): Scope {
  return scope.parent ? rootOf(scope.parent) : scope;
}

/** The scope's signal, made on first use because a controller costs microseconds. */
export function signalOf(scope: Scope): AbortSignal {
  const controller = scope.controller ??= new AbortController();
  if (scope.reason) controller.abort(scope.reason);
  return controller.signal;
}

/** Throws the reason if the scope, or one around it, was aborted. */
export function throwIfAborted(scope: Scope | undefined): void {
  for (; scope; scope = scope.parent) {
    if (scope.reason) throw scope.reason;
  }
}
