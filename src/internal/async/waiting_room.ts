import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { listenForAbort, stopListening } from "./abort.ts";

/** A message that waits its turn. */
export interface Waiter<Note = void> {
  msg: MutableMsg;
  /** What the owner of the room wants to know of it. */
  note: Note;
  resolve(msg: MutableMsg): void;
  reject(error: unknown): void;
}

/** Messages that wait in order, with one timer for all. An aborted message leaves at once. */
export class WaitingRoom<Note = void> {
  /** Each waiter, with the way to stop listening for its abort. */
  readonly #waiters = new Map<Waiter<Note>, () => void>();
  #timer: ReturnType<typeof setTimeout> | undefined;

  get size(): number {
    return this.#waiters.size;
  }

  /** The notes of all who wait, oldest first. */
  get notes(): Note[] {
    return Array.from(this.#waiters.keys(), ({ note }) => note);
  }

  /** Joins the line. Whoever takes the waiter out settles the promise. */
  join(msg: MutableMsg, note: Note): Promise<MutableMsg> {
    return new Promise((resolve, reject) => {
      const scope = scopeOf(msg);
      throwIfAborted(scope);
      const waiter = { msg, note, resolve, reject };
      const leave = (reason: Error) => {
        this.#remove(waiter);
        reject(reason);
      };
      listenForAbort(scope, leave);
      this.#waiters.set(waiter, () => stopListening(scope, leave));
    });
  }

  /** Takes out up to `count` of those who have waited longest. */
  take(count: number): Waiter<Note>[] {
    const taken: Waiter<Note>[] = [];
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

  #remove(waiter: Waiter<Note>): void {
    this.#waiters.get(waiter)?.();
    this.#waiters.delete(waiter);
    if (this.size > 0) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
