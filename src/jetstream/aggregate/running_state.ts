import type { Scope } from "../../core/scope.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import type { Member, Savepoint } from "../../internal/transaction/savepoint.ts";

/** Makes the next state from the last. Both are JSON, and `undefined` is the bucket's state. */
export type Change = (json: string | undefined, scope: Scope) => Promise<string>;

/** One call of the step's callback, kept for as long as it may be undone or made again. */
interface Count {
  readonly change: Change;
  /** The innermost savepoint that can still undo it. */
  owner: Savepoint | undefined;
  /** The state before it. It is dropped once this cannot be the first count that is undone. */
  before: string | undefined;
  isUndone: boolean;
}

/**
 * One state, as the parts of one message change it. No part waits to see whether another fails. If
 * one does, the counts after its own are made again, from the state before it.
 */
export class RunningState implements Member {
  /** `undefined` while nothing is counted. */
  #json: string | undefined;
  /** In order, from the first that may still be undone. */
  #counts: Count[] = [];
  readonly #byOwner = new Map<Savepoint, Set<Count>>();
  #hasUndone = false;
  /** Resolves when all who came earlier are done with the state. */
  #free: Promise<unknown> | undefined;

  /** Counts a message for `owner`. Calls never overlap. `again` repeats `change` at a later time. */
  count(
    scope: Scope,
    owner: Savepoint | undefined,
    change: Change,
    again: Change,
  ): Promise<string> {
    return this.#inTurn(scope, async () => {
      if (this.#hasUndone) await this.#redo(scope);
      const before = this.#json;
      const json = await change(before, scope);
      throwIfAborted(scope);
      if (owner?.hasEnded) throw new Error("aggregate: the part or attempt around it has ended");
      const count: Count = { change: again, owner: undefined, before, isUndone: false };
      this.#counts.push(count);
      this.#give(count, owner);
      owner?.add(this);
      this.#forgetSettled();
      return this.#json = json;
    });
  }

  /** The state with all the counts that stand. */
  result(scope: Scope): string | undefined | Promise<string | undefined> {
    // A savepoint that has not ended belongs to work that was given up on.
    for (const owner of this.#byOwner.keys()) this.savepointEnded(owner, false);
    if (!this.#hasUndone) return this.#json;
    return this.#inTurn(scope, () => this.#redo(scope).then(() => this.#json));
  }

  savepointEnded(savepoint: Savepoint, isKept: boolean): void {
    for (const [owner, counts] of this.#byOwner) {
      if (!owner.isWithin(savepoint)) continue;
      this.#byOwner.delete(owner);
      for (const count of counts) {
        if (isKept && owner === savepoint) this.#give(count, savepoint.parent);
        else this.#hasUndone = count.isUndone = true;
      }
    }
  }

  #inTurn<R>(scope: Scope, work: () => Promise<R>): Promise<R> {
    const earlier = this.#free;
    const result = earlier ? unlessAborted(scope, earlier).then(work) : work();
    const wait = () => earlier;
    this.#free = result.then(() => {}, wait);
    return result;
  }

  #give(count: Count, owner: Savepoint | undefined): void {
    count.owner = owner;
    if (!this.#mayBeUndoneFirst(count)) count.before = undefined;
    if (owner) this.#byOwner.set(owner, (this.#byOwner.get(owner) ?? new Set()).add(count));
  }

  #mayBeUndoneFirst(count: Count): boolean {
    const [first] = this.#counts;
    return !!count.owner && (count === first || count.owner !== first.owner);
  }

  /** Forgets the oldest counts, if they stand for good, or stand or fall with the first. */
  #forgetSettled(): void {
    const counts = this.#counts;
    let end = 0;
    while (end < counts.length && !counts[end].owner) end++;
    counts.splice(0, end);
    const [first] = counts;
    if (!first || first.isUndone) return;
    for (end = 1; counts[end]?.owner === first.owner;) end++;
    for (const count of counts.splice(1, end - 1)) this.#byOwner.get(first.owner!)!.delete(count);
  }

  /** If the callback throws, nothing changes, and the next use of the state tries again. */
  async #redo(scope: Scope): Promise<void> {
    for (let at; (at = this.#counts.findIndex(({ isUndone }) => isUndone)) >= 0;) {
      const kept = this.#counts.slice(at).filter(({ isUndone }) => !isUndone);
      const before = new Map<Count, string | undefined>();
      let json = this.#counts[at].before;
      for (const count of kept) {
        if (count.owner) before.set(count, json);
        json = await count.change(json, scope);
      }
      this.#counts = [...this.#counts.slice(0, at), ...kept];
      for (const count of kept) {
        count.before = this.#mayBeUndoneFirst(count) ? before.get(count) : undefined;
      }
      this.#json = json;
    }
    this.#hasUndone = false;
  }
}
