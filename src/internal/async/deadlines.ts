import { areTimersThrottled } from "./time_slice.ts";

/** A timer that is later than this shows that the event loop was blocked. */
const BLOCKED_MS = 25;

/** A call that is due at a time, unless it is cancelled first. */
export class Deadline {
  at: number;
  readonly expire: () => void;
  earlier: Deadline | undefined;
  later: Deadline | undefined;

  constructor(at: number, expire: () => void) {
    this.at = at;
    this.expire = expire;
  }
}

/**
 * Many deadlines on one timer, which exists only while one is pending. Most are cancelled, and
 * that costs a few pointers here, where a timer each would cost over a microsecond.
 */
export class Deadlines {
  #first: Deadline | undefined;
  #last: Deadline | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  readonly #skipsBlockedTime: boolean;

  /**
   * `skipsBlockedTime` is for a wait for an answer, which cannot be read while the event loop is
   * blocked. Such time then moves the deadlines on.
   */
  constructor({ skipsBlockedTime = false } = {}) {
    this.#skipsBlockedTime = skipsBlockedTime;
  }

  /** Calls `expire` when `performance.now()` reaches `at`. */
  add(at: number, expire: () => void): Deadline {
    let earlier = this.#last;
    while (earlier && earlier.at > at) earlier = earlier.earlier;
    const deadline = new Deadline(at, expire);
    this.#link(deadline, earlier ? earlier.later : this.#first);
    this.#link(earlier, deadline);
    if (!earlier) this.#arm();
    return deadline;
  }

  cancel(deadline: Deadline): void {
    if (!deadline.earlier && deadline !== this.#first) return;
    this.#link(deadline.earlier, deadline.later);
    deadline.earlier = deadline.later = undefined;
    if (!this.#first) clearTimeout(this.#timer);
  }

  #link(earlier: Deadline | undefined, later: Deadline | undefined): void {
    if (earlier) earlier.later = later;
    else this.#first = later;
    if (later) later.earlier = earlier;
    else this.#last = earlier;
  }

  #arm(): void {
    clearTimeout(this.#timer);
    if (!this.#first) return;
    const armedAt = performance.now();
    const leftMs = Math.max(1, this.#first.at - armedAt);
    // Only a timer that is due during a block can show it, so the wait is cut into pieces.
    const pieceMs = this.#skipsBlockedTime ? Math.max(BLOCKED_MS, leftMs / 8) : Infinity;
    const waitMs = Math.ceil(Math.min(leftMs, pieceMs));
    this.#timer = setTimeout(() => {
      const lateMs = performance.now() - armedAt - waitMs;
      if (this.#skipsBlockedTime && lateMs > BLOCKED_MS && !areTimersThrottled()) {
        // Timers fire before sockets are read, so answers are known only up to the last turn.
        this.#expireUntil(armedAt);
        for (let one = this.#first; one; one = one.later) one.at += lateMs;
      } else this.#expireUntil(performance.now());
      this.#arm();
    }, waitMs);
  }

  #expireUntil(time: number): void {
    for (let due; (due = this.#first) && due.at <= time;) {
      this.cancel(due);
      due.expire();
    }
  }
}
