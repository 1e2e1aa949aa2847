import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { rootOf, type Scope } from "../../core/scope.ts";
import { abortReason } from "../../internal/async/abort.ts";
import { Lock } from "../../internal/transaction/lock.ts";
import { type Member, Savepoint, savepointOf } from "../../internal/transaction/savepoint.ts";
import {
  type Mark,
  type Transaction,
  transactionOf,
} from "../../internal/transaction/transaction.ts";
import type { Claim } from "./dedupe_memory.ts";

/**
 * A key of `dedupe` whose step has counted its message. It is marked after the states are written,
 * and freed if the count is undone.
 */
export class PendingMark implements Member {
  /** Resolves once the key is marked or free. */
  readonly settled: Promise<void>;
  readonly #root: Scope;
  readonly #transaction: Transaction;
  readonly #mark: Mark;
  /** Held by the savepoint that can still undo the count. */
  readonly #lock = new Lock();
  /** The innermost savepoint around the count that has not ended. */
  #savepoint: Savepoint | undefined;
  #isUndone = false;

  constructor(msg: MutableMsg, claim: Claim, forget: () => void) {
    const scope = scopeOf(msg);
    let resolve: () => void;
    this.settled = new Promise((done) => resolve = done);
    this.#mark = async (isDone) => {
      await claim.settle(isDone);
      forget();
      resolve();
    };
    this.#root = rootOf(scope);
    this.#transaction = transactionOf(msg);
    this.#transaction.marks.add(this.#mark);
    const savepoint = this.#savepoint = savepointOf(msg);
    if (savepoint?.hasEnded || abortReason(this.#root)) this.#undo();
    else if (savepoint) {
      savepoint.add(this);
      this.#lock.take(savepoint, scope);
    }
  }

  /** Whether `msg` is another part of the same message, which must not wait for that to end. */
  isPartOf(msg: MutableMsg): boolean {
    return !this.#isUndone && rootOf(scopeOf(msg)) === this.#root;
  }

  /** Waits until the count can no longer be undone without the work on `msg`, or is undone. */
  async isKeptFor(msg: MutableMsg): Promise<boolean> {
    const waiter = new Savepoint(savepointOf(msg));
    await this.#lock.take(waiter, scopeOf(msg));
    waiter.end(false);
    return !this.#isUndone;
  }

  savepointEnded(savepoint: Savepoint, isKept: boolean): void {
    if (isKept && savepoint === this.#savepoint) this.#savepoint = savepoint.parent;
    else this.#undo();
  }

  #undo(): void {
    this.#isUndone = true;
    if (this.#transaction.marks.delete(this.#mark)) this.#mark(false);
  }
}
