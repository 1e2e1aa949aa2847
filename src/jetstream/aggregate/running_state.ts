import { rootOf, type Scope, throwIfAborted } from "../../core/scope.ts";
import { abort, unlessAborted } from "../../internal/async/abort.ts";
import { messageOf } from "../../internal/text/show.ts";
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
  /** Whether it still has `before`, and stands for no other count. */
  isReplaceable: boolean;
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
      const replaced = this.#failedAttemptBefore(owner);
      const before = replaced ? replaced.before : this.#json;
      const json = await change(before, scope);
      throwIfAborted(scope);
      if (owner?.hasEnded) throw new Error("aggregate: the part or attempt around it has ended");
      const count: Count = {
        change: again,
        owner: undefined,
        before,
        isUndone: false,
        isReplaceable: true,
      };
      if (replaced) this.#replace(replaced, count);
      else this.#counts.push(count);
      this.#give(count, owner);
      owner?.add(this);
      if (replaced) return json;
      this.#forgetSettled();
      return this.#json = json;
    });
  }

  /** The count that an earlier attempt of the same work has left, if there is one. */
  #failedAttemptBefore(owner: Savepoint | undefined): Count | undefined {
    for (let around = owner; around; around = around.parent) {
      const [count] = around.failedAttempts && this.#byOwner.get(around.failedAttempts) || [];
      if (count) return count;
    }
  }

  /** Undoes a count, and puts another in its place. */
  #replace(old: Count, count: Count): void {
    this.#byOwner.delete(old.owner!);
    this.#counts.splice(this.#counts.indexOf(old) + 1, 0, count);
    this.#hasUndone = old.isUndone = true;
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
      const next = owner === savepoint && !isKept && this.#placeToWait(savepoint, counts);
      for (const count of counts) {
        if (isKept && owner === savepoint) this.#give(count, savepoint.parent);
        else if (next) this.#give(count, next);
        else this.#hasUndone = count.isUndone = true;
      }
    }
  }

  /** Where a failed attempt's count waits for the next attempt. Only a single count does. */
  #placeToWait({ failedAttempts }: Savepoint, counts: Set<Count>): Savepoint | undefined {
    const [count] = counts;
    if (!failedAttempts || failedAttempts.hasEnded || this.#byOwner.has(failedAttempts)) return;
    if (counts.size !== 1 || !count.isReplaceable) return;
    failedAttempts.add(this);
    return failedAttempts;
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
    this.#setBefore(count, count.before);
    if (owner) this.#byOwner.set(owner, (this.#byOwner.get(owner) ?? new Set()).add(count));
  }

  #setBefore(count: Count, json: string | undefined): void {
    const [first] = this.#counts;
    const mayBeUndoneFirst = !!count.owner && (count === first || count.owner !== first.owner);
    count.before = mayBeUndoneFirst ? json : undefined;
    count.isReplaceable &&= mayBeUndoneFirst;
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
    first.isReplaceable &&= end === 1;
    for (const count of counts.splice(1, end - 1)) this.#byOwner.get(first.owner!)!.delete(count);
  }

  /**
   * This is the whole message's work, and not that of the part which has come to it. If the callback
   * refuses a part that it had accepted, no total is right, so the whole message fails.
   */
  async #redo(scope: Scope): Promise<void> {
    const root = rootOf(scope);
    try {
      await this.#recount(root);
    } catch (cause) {
      const text = "aggregate: a part failed, and without its count the callback refuses a later " +
        `part (${messageOf(cause)}); give each a concurrency of 1`;
      abort(root, new Error(text, { cause }));
      throw root.reason;
    }
  }

  async #recount(scope: Scope): Promise<void> {
    for (let at; (at = this.#counts.findIndex(({ isUndone }) => isUndone)) >= 0;) {
      const kept = this.#counts.slice(at).filter(({ isUndone }) => !isUndone);
      const before = new Map<Count, string | undefined>();
      let json = this.#counts[at].before;
      for (const count of kept) {
        if (count.owner) before.set(count, json);
        json = await count.change(json, scope);
      }
      this.#counts = [...this.#counts.slice(0, at), ...kept];
      for (const count of kept) this.#setBefore(count, before.get(count));
      this.#json = json;
    }
    this.#hasUndone = false;
  }
}
