/** How a wrapper runs its steps in child scopes, and the paths that tell their outputs apart. */

import { MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import type { Scope } from "../core/scope.ts";
import { SCOPE } from "../core/state.ts";

/** A copy of the message in a scope of its own. */
export function enter(msg: MutableMsg, label?: string): MutableMsg {
  const copy = new MutableMsg(msg);
  const parent = scopeOf(msg);
  copy[SCOPE] = { source: parent.source, parent, label, forks: undefined, firstAttempt: undefined };
  return copy;
}

/** Puts the result of work begun with `enter(msg)` back into the scope of `msg`. */
export function leave(result: MutableMsg, msg: MutableMsg): MutableMsg {
  result[SCOPE] = msg[SCOPE];
  return result;
}

/** The labels from the root to here, such as `p3b1`. Part of stored ids and keys. */
export function pathOf(scope: Scope | undefined): string {
  return scope ? pathOf(scope.parent) + (scope.label ?? "") : "";
}

/** The outermost scope with the same path. */
function homeOf(scope: Scope): Scope {
  return scope.label || !scope.parent ? scope : homeOf(scope.parent);
}

/**
 * What a step puts before its children's labels: nothing if it is the first on its path to label
 * any, then `f2`, `f3`. So what fails in one such step cannot shift the ids of the next.
 */
export function fork(msg: MutableMsg): string {
  const home = homeOf(scopeOf(msg));
  home.forks = (home.forks ?? 0) + 1;
  return home.forks > 1 ? `f${home.forks}` : "";
}

/** A copy for an attempt at some work, with the same paths as the `earlier` attempt. */
export function enterAttempt(msg: MutableMsg, earlier?: Scope): MutableMsg {
  const copy = enter(msg);
  const scope = copy[SCOPE]!;
  const home = homeOf(scope);
  scope.firstAttempt = earlier?.firstAttempt ?? scope;
  if (earlier) home.forks = earlier.forks;
  scope.forks = home.forks;
  return copy;
}

/** Whether the two lie in different attempts at one piece of work. */
export function inRivalAttempts(one: Scope, other: Scope): boolean {
  for (let a: Scope | undefined = one; a; a = a.parent) {
    for (let b: Scope | undefined = other; a.firstAttempt && b; b = b.parent) {
      if (a !== b && a.firstAttempt === b.firstAttempt) return true;
    }
  }
  return false;
}
