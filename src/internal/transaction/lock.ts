import type { Scope } from "../../core/scope.ts";
import { unlessAborted } from "../async/abort.ts";
import type { Member, Savepoint } from "./savepoint.ts";

/**
 * A value that the parts of one message change in turn. A savepoint holds the lock until it ends,
 * and then its parent does. So no part ever sees a change that may be undone without it.
 */
export class Lock<V = never> implements Member {
  /** `undefined` stands for the transaction, inside which any savepoint may take the lock. */
  #holder: Savepoint | undefined;
  /** The changes that may still be undone: one at most for each savepoint around the holder. */
  readonly #changes: { by: Savepoint; value: V }[] = [];
  #waiters: Set<{ savepoint: Savepoint; owner: Savepoint; resolve(): void }> | undefined;
  /** The value that no savepoint can undo. */
  kept: V | undefined;

  /** The value as the holder sees it. Only the holder may use it. */
  get value(): V | undefined {
    return this.#changes.length > 0 ? this.#changes.at(-1)!.value : this.kept;
  }
  set value(value: V) {
    this.#change(this.#holder, value);
  }

  /**
   * Takes the lock for `owner`, which is `savepoint` or one around it. Returns a promise only if it
   * has to wait. That also resolves if the savepoint ends first.
   */
  take(savepoint: Savepoint, scope: Scope, owner = savepoint): Promise<void> | undefined {
    if (this.#grant(savepoint, owner)) return;
    const waiters = this.#waiters ??= new Set();
    const waiter = { savepoint, owner, resolve() {} };
    const granted = new Promise<void>((resolve) => waiter.resolve = resolve);
    waiters.add(waiter);
    return unlessAborted(scope, granted, () => waiters.delete(waiter));
  }

  savepointEnded(savepoint: Savepoint, isKept: boolean): void {
    // Changes from further in belong to work that was given up on.
    let last;
    while (this.#changes.at(-1)?.by.isWithin(savepoint)) last = this.#changes.pop();
    if (isKept && last?.by === savepoint) this.#change(savepoint.parent, last.value);
    this.#holder = savepoint.parent;
    for (const waiter of this.#waiters ?? []) {
      if (!this.#grant(waiter.savepoint, waiter.owner)) continue;
      this.#waiters!.delete(waiter);
      waiter.resolve();
    }
  }

  /** Returns false if the savepoint has to wait. */
  #grant(savepoint: Savepoint, owner: Savepoint): boolean {
    if (savepoint.hasEnded) return true;
    if (!savepoint.isWithin(this.#holder)) return false;
    if (owner.isWithin(this.#holder)) this.#holder = owner;
    owner.add(this);
    return true;
  }

  #change(by: Savepoint | undefined, value: V): void {
    if (!by) this.kept = value;
    else if (this.#changes.at(-1)?.by === by) this.#changes.at(-1)!.value = value;
    else this.#changes.push({ by, value });
  }
}
