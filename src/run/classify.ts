import { Dropped, Postponed, Rejected } from "../core/errors.ts";
import { blame, failedStep } from "../core/run_steps.ts";
import { reworded } from "../internal/error_reply.ts";
import { headerError } from "../internal/headers.ts";
import { show } from "../internal/text/show.ts";

/** The error as a runner treats it. Most stay as they are; a replacement keeps the failed step. */
export function classify(error: unknown): unknown {
  const known = fromOtherCopy(error) ?? invalidDelay(error) ?? headerError(error);
  const step = failedStep(error);
  return known !== error && step ? blame(known, step) : known;
}

/** A wait that is no number, as from a missing `Retry-After`, would run the message in a hot loop. */
function invalidDelay(error: unknown): Error | undefined {
  if (!(error instanceof Postponed) || (typeof error.ms === "number" && !Number.isNaN(error.ms))) {
    return;
  }
  return new TypeError(`Postponed: ms must be a number, not ${show(error.ms)}`, { cause: error });
}

/** A second copy of msgpipe in the program has error classes of its own. */
function fromOtherCopy(error: unknown): Error | undefined {
  const isOurs = [Dropped, Rejected, Postponed].some((own) => error instanceof own);
  if (isOurs || !(error instanceof Error)) return;
  const { name, code, ms, message } = error as Error & { code?: unknown; ms?: unknown };
  if (name === "Postponed" && typeof ms === "number") return new Postponed(ms);
  if (name === "Dropped") return new Dropped(message);
  if (name === "Rejected" && typeof code === "number") return reworded(error as Rejected, message);
}
