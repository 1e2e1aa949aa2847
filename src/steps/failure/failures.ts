import { Dropped, Postponed, Rejected } from "../../core/errors.ts";

/** Whether trying again cannot help. */
export function isFinal(error: unknown): boolean {
  return error instanceof Rejected || error instanceof Dropped;
}

/** Whether the step chose how the message ends, so that no dependency has failed. */
export function isVerdict(error: unknown): boolean {
  return isFinal(error) || error instanceof Postponed;
}

/** For a `catch`: lets `Dropped` end the work quietly, and throws anything else on. */
export function unlessDropped(error: unknown): void {
  if (!(error instanceof Dropped)) throw error;
}

/**
 * Of several errors, the one that speaks for the message. A transient failure comes first and the
 * longest `Postponed` next, so that unfinished work is tried again. A rejection outranks a drop, so
 * that no failure ends in an ack.
 */
export function worstOf(errors: readonly unknown[]): unknown {
  function rank(error: unknown): number {
    if (error instanceof Dropped) return -2;
    if (error instanceof Rejected) return -1;
    return error instanceof Postponed ? Math.max(0, error.ms) || 0 : Infinity;
  }
  return errors.reduce((worst, error) => rank(error) > rank(worst) ? error : worst);
}
