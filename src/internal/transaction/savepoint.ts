/**
 * A wrapper that goes on after a failure, such as `retry`, `recover` or `each` with `onError`, must
 * undo what the failed work has counted. So it runs that work in a savepoint. Savepoints nest, and
 * outside them all is the message's `Transaction`.
 */

import { Dropped } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Scope } from "../../core/scope.ts";
import { enter } from "../step_path/nesting.ts";
import type { StepPath } from "../step_path/step_path.ts";

/** A state or a mark with changes that belong to a savepoint until that ends. */
export interface Member {
  /**
   * With `isKept`, the savepoint's changes pass to its parent. Otherwise they are undone, or pass
   * to its `failedAttempts`.
   */
  savepointEnded(savepoint: Savepoint, isKept: boolean): void;
}

type ScopeWithSavepoint = Scope & { savepoint?: Savepoint };

/** Work whose changes are kept or undone together. */
export class Savepoint {
  readonly parent: Savepoint | undefined;
  /**
   * For an attempt of `retry` or `policy`: where a failed attempt's count waits for the next
   * attempt to take its place, so that a part which is retried keeps its order among the others.
   */
  readonly failedAttempts: Savepoint | undefined;
  /** Its own members, and those of the savepoints inside it. */
  #members: Set<Member> | undefined;
  #hasEnded = false;

  constructor(parent: Savepoint | undefined, failedAttempts?: Savepoint) {
    this.parent = parent;
    this.failedAttempts = failedAttempts;
  }

  /** Whether it has ended, or one around it has. */
  get hasEnded(): boolean {
    return this.#hasEnded || !!this.parent?.hasEnded;
  }

  /** Whether it is `other`, or inside it. Everything is inside `undefined`, the transaction. */
  isWithin(other: Savepoint | undefined): boolean {
    return !other || other === this || !!this.parent?.isWithin(other);
  }

  /** A copy of the message whose work belongs to this savepoint. */
  enter(msg: MutableMsg, stepPath?: StepPath): MutableMsg {
    const copy = enter(msg, stepPath);
    (scopeOf(copy) as ScopeWithSavepoint).savepoint = this;
    return copy;
  }

  add(member: Member): void {
    (this.#members ??= new Set()).add(member);
    this.parent?.add(member);
  }

  /** Only the first call counts. */
  end(isKept: boolean): void {
    if (this.#hasEnded) return;
    const members = this.#members && !this.hasEnded ? this.#members : undefined;
    this.#hasEnded = true;
    this.#members = undefined;
    members?.forEach((member) => member.savepointEnded(this, isKept));
  }

  /** Ends it for work that has thrown. `Dropped` is no failure, so its changes are kept. */
  endAfter(error: unknown): void {
    this.end(error instanceof Dropped);
  }
}

/** The innermost savepoint around the message's work. */
export function savepointOf(msg: MutableMsg): Savepoint | undefined {
  let scope: ScopeWithSavepoint | undefined = scopeOf(msg);
  while (scope && !scope.savepoint) scope = scope.parent;
  return scope?.savepoint;
}
