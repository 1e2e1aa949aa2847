import type { Scope } from "../../core/scope.ts";
import { abortReason } from "./abort.ts";

/** How long a runner may work before timers and sockets get a turn. */
const SLICE_MS = 20;

/**
 * Keeps one runner from starving the event loop. Its work asks `pause` before each message, each
 * part of `each`, and each step that follows a wait.
 *
 * The start of a slice asks for a call from the event loop. If that has come by the end of the
 * slice, the loop has had a turn and nothing pauses. So light work never waits.
 */
export class TimeSlice {
  #startedAt = -Infinity;
  /** Set while the event loop has yet to call back. */
  #cancelTurn: (() => void) | undefined;
  /** What has paused, oldest first. At most one entry for each step in flight, and two more. */
  readonly #paused = new Set<() => void>();
  #isClosed = false;

  /**
   * Returns a promise if work must wait for the next slice. The wait is added to the `pausedMs` of
   * `scope` and of those around it, and rejects if they were aborted meanwhile.
   */
  pause(scope?: Scope): Promise<void> | undefined {
    return this.#isUsedUp() ? this.#wait(scope) : undefined;
  }

  /** Frees the timer. From now on nothing pauses. */
  close(): void {
    this.#isClosed = true;
    this.#resume();
  }

  #isUsedUp(): boolean {
    const now = performance.now();
    if (now - this.#startedAt < SLICE_MS || this.#isClosed) return false;
    if (this.#cancelTurn) return true;
    this.#startedAt = now;
    this.#cancelTurn = onNextTurn(this.#resume);
    return false;
  }

  #wait(scope: Scope | undefined): Promise<void> {
    const since = performance.now();
    return new Promise((resolve, reject) => {
      this.#paused.add(() => {
        const ms = performance.now() - since;
        for (let one = scope; one; one = one.parent) one.pausedMs = (one.pausedMs ?? 0) + ms;
        const reason = abortReason(scope);
        if (reason) reject(reason);
        else resolve();
      });
    });
  }

  readonly #resume = async (): Promise<void> => {
    this.#cancelTurn?.();
    this.#cancelTurn = undefined;
    for (const resume of this.#paused) {
      if (this.#isUsedUp()) return;
      this.#paused.delete(resume);
      resume();
      // Lets it do its synchronous work, before the clock is read for the next.
      await undefined;
    }
  };
}

/** The timers and the clock as they were when this module was loaded. */
const atLoad = /* @__PURE__ */ (() => ({ setTimeout, clearTimeout, now: performance.now }))();

/** Calls `next` once the event loop has had a turn. Returns the way to cancel that. */
function onNextTurn(next: () => void): () => void {
  // A hidden page runs its timers once a second at most, but does not delay messages.
  if ("document" in globalThis && "MessageChannel" in globalThis) {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = next;
    port2.postMessage(null);
    return () => port1.close();
  }
  // Elsewhere messages will not do: on Deno and Bun, a run of them keeps timers from firing.
  const cancel = startTimer(globalThis, next);
  if (setTimeout === atLoad.setTimeout || performance.now !== atLoad.now) return cancel;
  // A test that fakes timers but not the clock can use up a slice, and never fire its timer.
  const cancelSpare = startTimer(atLoad, next);
  return () => (cancel(), cancelSpare());
}

function startTimer(
  { setTimeout, clearTimeout }: Omit<typeof atLoad, "now">,
  next: () => void,
): () => void {
  const timer = setTimeout(next);
  return () => clearTimeout(timer);
}

/** Whether timers fire late because the page is hidden, so that lateness shows nothing. */
export function areTimersThrottled(): boolean {
  return !!(globalThis as { document?: { hidden?: boolean } }).document?.hidden;
}
