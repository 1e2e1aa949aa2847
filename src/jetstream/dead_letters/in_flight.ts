import { Condition } from "../../internal/async/condition.ts";

const MAX_MESSAGES = 256;
const MAX_BYTES = 8_388_608; // 8 MiB

/** Bounds the dead letters that are being sent back or removed at one time. */
export class InFlight {
  #messages = 0;
  #bytes = 0;
  readonly #ended = new Condition();

  /** Takes on work that handles its own failure. Resolves when there is room for more. */
  add(work: Promise<unknown>, bytes: number): Promise<void> {
    this.#messages++;
    this.#bytes += bytes;
    work.finally(() => {
      this.#messages--;
      this.#bytes -= bytes;
      this.#ended.notify();
    });
    return this.#ended.until(() => this.#messages < MAX_MESSAGES && this.#bytes < MAX_BYTES);
  }

  /** Resolves when all the work has ended. */
  finish(): Promise<void> {
    return this.#ended.until(() => this.#messages === 0);
  }
}
