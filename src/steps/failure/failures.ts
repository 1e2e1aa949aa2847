import { Dropped, Rejected } from "../../core/errors.ts";

/** Whether trying again cannot help. */
export function isFinal(error: unknown): boolean {
  return error instanceof Rejected || error instanceof Dropped;
}

/** For a `catch`: lets `Dropped` end the work quietly, and throws anything else on. */
export function unlessDropped(error: unknown): void {
  if (!(error instanceof Dropped)) throw error;
}

/**
 * Of several errors, the one that speaks for the message: a transient failure, so that its work is
 * tried again; failing that a rejection, so that no failure ends in an ack.
 */
export function worstOf(errors: readonly unknown[]): unknown {
  const rank = (error: unknown) => error instanceof Dropped ? 0 : error instanceof Rejected ? 1 : 2;
  return errors.reduce((worst, error) => rank(error) > rank(worst) ? error : worst);
}
