import { Dropped, Postponed, Rejected } from "../core/errors.ts";
import { messageOf } from "../internal/text/show.ts";
import type { Outcome } from "./observer.ts";

const MAX_CAUSES = 8;
const MAX_REASON_LENGTH = 500;

/** The outcome of a step that threw `error`. */
export function outcomeOf(error: unknown): Exclude<Outcome, "ok"> {
  if (error instanceof Dropped || error instanceof Postponed) return "dropped";
  return error instanceof Rejected ? "rejected" : "failed";
}

/** Whether the error's text is of a kind that quotes the payload, as a parser's or a schema's does. */
export function mayQuotePayload(error: unknown): boolean {
  for (let depth = 0; error && depth < MAX_CAUSES; depth++) {
    if (error instanceof Rejected || error instanceof SyntaxError) return true;
    error = (error as Error).cause;
  }
  return false;
}

/** The error's text, of bounded length. */
export function reasonOf(error: unknown): string {
  return cut(messageOf(error), MAX_REASON_LENGTH);
}

/** The kind of error: a rejection's code, or else its class's name. */
export function kindOf(error: unknown): string {
  if (error instanceof Rejected) return `${error.code}`;
  return error instanceof Error ? error.name : typeof error;
}

/** The text, or its first `length` characters and an ellipsis. */
export function cut(text: string, length: number): string {
  // Copied, because an engine's slice keeps the whole string alive.
  return text.length > length ? [...text.slice(0, length), "…"].join("") : text;
}
