import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { onAbort } from "./abort.ts";

/** A message that waits its turn. */
export interface Waiter {
  msg: MutableMsg;
  resolve(msg: MutableMsg): void;
  reject(error: unknown): void;
}

/** Messages that wait in order, with one timer for all. An aborted message leaves at once. */
export class WaitingRoom {
  /** Each waiter, with the way to stop listening for its abort. */
  readonly #waiters = new Map<Waiter, () => void>();
  #timer: ReturnType<typeof setTimeout> | undefined;

  get size(): number {
    return this.#waiters.size;
  }

  /** Settles as the one who takes the waiter decides. */
  join(msg: MutableMsg): Promise<MutableMsg> {
    return new Promise((resolve, reject) => {
      const scope = scopeOf(msg);
      throwIfAborted(scope);
      const waiter = { msg, resolve, reject };
      this.#waiters.set(
        waiter,
        onAbort(scope, (reason) => {
          this.#remove(waiter);
          reject(reason);
        }),
      );
    });
  }

  /** Takes out up to `count` of those who have waited longest. */
  take(count: number): Waiter[] {
    const taken: Waiter[] = [];
    for (const waiter of this.#waiters.keys()) {
      if (taken.length === count) break;
      this.#remove(waiter);
      taken.push(waiter);
    }
    return taken;
  }

  /** Calls `wake` after `ms`, unless a timer is set already or the room empties first. */
  wakeIn(ms: number, wake: () => void): void {
    if (this.size === 0) return;
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      wake();
    }, ms);
  }

  #remove(waiter: Waiter): void {
    this.#waiters.get(waiter)?.();
    this.#waiters.delete(waiter);
    if (this.size > 0) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
