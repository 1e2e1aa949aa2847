import { Dropped, Rejected } from "../core/errors.ts";
import { blame, failedStep } from "../core/run_steps.ts";
import { headerError } from "../internal/headers.ts";

/** The error as a runner treats it. Most stay as they are; a replacement keeps the failed step. */
export function classify(error: unknown): unknown {
  const known = fromOtherCopy(error) ?? headerError(error);
  const step = failedStep(error);
  return known !== error && step ? blame(known, step) : known;
}

/** A second copy of msgpipe in the program has error classes of its own. */
function fromOtherCopy(error: unknown): Error | undefined {
  if (!(error instanceof Error) || error instanceof Dropped || error instanceof Rejected) return;
  const { name, code, message } = error as Error & { code?: unknown };
  if (name === "Dropped") return new Dropped(message);
  if (name === "Rejected" && typeof code === "number") {
    return new Rejected(code, message, { cause: error });
  }
}
