import { Postponed } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { rootOf, type Scope } from "../../core/scope.ts";
import { abortReason } from "../../internal/async/abort.ts";
import { type RunFacts, transactionOf } from "../../internal/runner_facts.ts";
import { type Member, type Savepoint, savepointOf } from "../../internal/transaction/savepoint.ts";
import type { Mark, Transaction } from "../../internal/transaction/transaction.ts";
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
  /** The innermost savepoint around the count that has not ended. */
  #savepoint: Savepoint | undefined;
  #isUndone = false;

  constructor(msg: MutableMsg, claim: Claim, forget: () => void) {
    // To renew the lease of each part until the message ends would take quadratic time. A duplicate
    // that shares the state has the same key in the runner, so it waits for this message anyway.
    claim.stopRenewing?.();
    let resolve: () => void;
    this.settled = new Promise((done) => resolve = done);
    this.#mark = async (isDone) => {
      await claim.settle(isDone);
      forget();
      resolve();
    };
    this.#root = rootOf(scopeOf(msg));
    this.#transaction = transactionOf(msg);
    this.#transaction.marks.add(this.#mark);
    this.#savepoint = savepointOf(msg);
    if (this.#savepoint?.hasEnded || abortReason(this.#root)) this.#undo();
    else this.#savepoint?.add(this);
  }

  /** Whether `msg` is another part of the same message, for which the key is as good as marked. */
  standsFor(msg: MutableMsg): boolean {
    return !this.#isUndone && rootOf(scopeOf(msg)) === this.#root;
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

/** How long a message that has given way stays away, for the other to take the key. */
const GIVE_WAY_MS = 50;

/**
 * Waits for a key that another message of this process has. If that one waits for a key of ours,
 * directly or through others, the one with the fewest keys frees them, by throwing `Postponed`.
 */
export async function waitOrGiveWay(
  scope: Scope,
  holderScope: Scope,
  wait: () => Promise<unknown>,
): Promise<void> {
  const root: RunFacts = rootOf(scope);
  const holder = rootOf(holderScope);
  if (root !== holder && keysOf(root) > 0 && shouldGiveWay(root, holder, new Set())) {
    throw new Postponed(GIVE_WAY_MS);
  }
  const entry = { holder };
  (root.keyWaits ??= new Set()).add(entry);
  try {
    await wait();
  } finally {
    root.keyWaits.delete(entry);
  }
}

/** Whether the waits lead from `other` back to `root`, through no message that would lose less. */
function shouldGiveWay(root: RunFacts, other: RunFacts, seen: Set<RunFacts>): boolean {
  if (other === root) return true;
  if (seen.has(other) || (keysOf(other) > 0 && keysOf(other) < keysOf(root))) return false;
  seen.add(other);
  return [...other.keyWaits ?? []].some(({ holder }) => shouldGiveWay(root, holder, seen));
}

/** How many keys the message holds until its states are written. */
export function keysOf({ transaction }: RunFacts): number {
  return transaction?.marks.size ?? 0;
}

/** A run's patience is random, up to this long, so that of two that wait for each other one goes on. */
const LONGEST_PATIENCE_MS = 1000;

/**
 * For a message that has waited since that time for a key of another process. If it holds keys too,
 * the other may be waiting for those. So after a while it frees them, by throwing `Postponed`.
 */
export function giveWayIfDue(scope: Scope, since: number): void {
  const { transaction } = rootOf(scope) as RunFacts;
  if (!transaction?.marks.size) return;
  const patienceMs = transaction.patienceMs ??= Math.random() * LONGEST_PATIENCE_MS;
  if (performance.now() - since > patienceMs) throw new Postponed(Math.ceil(patienceMs));
}
