/** A call that is due at a time, unless it is cancelled first. */
export interface Deadline {
  readonly at: number;
  readonly expire: () => void;
  earlier: Deadline | undefined;
  later: Deadline | undefined;
}

/**
 * Many deadlines on one timer, which exists only while one is pending. Most are cancelled, and
 * that costs a few pointers here, where a timer each would cost over a microsecond.
 */
export class Deadlines {
  #first: Deadline | undefined;
  #last: Deadline | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** Calls `expire` when `performance.now()` reaches `at`. */
  add(at: number, expire: () => void): Deadline {
    let earlier = this.#last;
    while (earlier && earlier.at > at) earlier = earlier.earlier;
    const deadline = { at, expire, earlier, later: earlier ? earlier.later : this.#first };
    this.#link(earlier, deadline);
    this.#link(deadline, deadline.later);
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
    this.#timer = setTimeout(() => {
      for (let due; (due = this.#first) && due.at <= performance.now();) {
        this.cancel(due);
        due.expire();
      }
      this.#arm();
    }, Math.max(1, Math.ceil(this.#first.at - performance.now())));
  }
}
