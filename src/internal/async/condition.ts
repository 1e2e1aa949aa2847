/** Lets async code sleep until something has changed. Whoever makes the change calls `notify`. */
export class Condition {
  readonly #sleepers = new Set<() => void>();

  /** Wakes all who wait now. It is not remembered for those who come later. */
  notify(): void {
    // It is called for every message, and mostly nobody waits.
    if (this.#sleepers.size === 0) return;
    for (const wake of this.#sleepers) wake();
  }

  /** Resolves at the next `notify`, or after `timeoutMs` if that is given and comes first. */
  wait(timeoutMs?: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = () => {
        clearTimeout(timer);
        this.#sleepers.delete(wake);
        resolve();
      };
      const timer = timeoutMs === undefined ? undefined : setTimeout(wake, timeoutMs);
      this.#sleepers.add(wake);
    });
  }

  /** Resolves once `holds` is true. It is asked now, and after each `notify`. */
  async until(holds: () => boolean): Promise<void> {
    while (!holds()) await this.wait();
  }
}
