import { Condition } from "../../internal/async/condition.ts";

const MAX_LETTERS = 256;
const MAX_BYTES = 8_388_608; // 8 MiB

/** Bounds the letters that are being sent back or removed at one time. */
export class InFlight {
  #letters = 0;
  #bytes = 0;
  readonly #ended = new Condition();

  /** Takes on work that handles its own failure. Resolves when there is room for more. */
  add(work: Promise<unknown>, bytes: number): Promise<void> {
    this.#letters++;
    this.#bytes += bytes;
    work.finally(() => {
      this.#letters--;
      this.#bytes -= bytes;
      this.#ended.notify();
    });
    return this.#ended.until(() => this.#letters < MAX_LETTERS && this.#bytes < MAX_BYTES);
  }

  /** Resolves when all the work has ended. */
  finish(): Promise<void> {
    return this.#ended.until(() => this.#letters === 0);
  }
}
