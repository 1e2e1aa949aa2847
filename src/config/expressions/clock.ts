import { type Scope, throwIfAborted } from "../../core/scope.ts";

/** The most time that one evaluation may run. Its pauses do not count. */
export const MAX_MS = 2000;
/** After running this long, an evaluation lets other messages, timers and sockets have a turn. */
const SLICE_MS = 20;

/** Times one evaluation, and says when it must pause or end. */
export class Clock {
  readonly #scope: Scope | undefined;
  #spentMs = 0;
  #sliceStart = performance.now();
  #pause: Promise<void> | undefined;
  #stopped = false;

  constructor(scope: Scope | undefined) {
    this.#scope = scope;
  }

  /** Throws if the evaluation must end. Returns a promise if it must first wait for that. */
  checkpoint(): Promise<void> | undefined {
    if (this.#pause) return this.#pause;
    const sliceMs = this.throwIfOver();
    if (sliceMs < SLICE_MS) return undefined;
    this.#spentMs += sliceMs;
    return this.#pause = new Promise((resume) =>
      setTimeout(() => {
        this.#sliceStart = performance.now();
        this.#pause = undefined;
        resume();
      })
    );
  }

  /** For work that cannot pause. Returns how long the evaluation has run since its last pause. */
  throwIfOver(): number {
    if (this.#stopped) throw new Error("the evaluation has ended");
    throwIfAborted(this.#scope);
    const sliceMs = this.#pause ? 0 : performance.now() - this.#sliceStart;
    // JSONata's own code for it.
    if (this.#spentMs + sliceMs > MAX_MS) throw { code: "D1012" };
    return sliceMs;
  }

  /** Ends the branches that still run after another has failed. */
  stop(): void {
    this.#stopped = true;
  }
}
