import { Dropped, Rejected } from "../../core/errors.ts";

/** Whether trying again cannot help. */
export function isFinal(error: unknown): boolean {
  return error instanceof Rejected || error instanceof Dropped;
}

/** Of several failures, a transient one speaks for the message, so that its work is tried again. */
export function worstOf(errors: readonly unknown[]): unknown {
  return errors[Math.max(0, errors.findIndex((error) => !isFinal(error)))];
}
