import { Rejected } from "../core/errors.ts";
import type { ErrorData, FieldIssue } from "../internal/error_reply.ts";
import { noReply, sendError } from "../internal/send_error.ts";

/**
 * Why a call, a stream or a send of a `client` failed.
 *
 * @example
 * ```ts
 * import { CallError } from "@msgpipe/msgpipe/contract";
 *
 * const isWorthRetrying = (error: unknown) => error instanceof CallError && error.code === 503;
 * ```
 */
export class CallError extends Error {
  /** Always `"CallError"`. */
  override name = "CallError";
  /** The service's code; or 502 for a bad reply, 503 for no responders and 504 for a timeout. */
  declare readonly code: number;

  /** Takes a status code and a text. */
  constructor(code: number, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

/**
 * `details` is the body of the service's error reply, if it has one: parsed if it is JSON, or else
 * its text. `issues` is there if a schema refused the input, here or in the service: up to 20, each
 * with its path. They are declared through `Record`, as on `Rejected`.
 */
export interface CallError
  extends Partial<Record<"details", unknown> & Record<"issues", readonly FieldIssue[]>> {}

/** Gives the error the details and issues, where there are any. */
export function withData(error: CallError, { details, issues }: ErrorData): CallError {
  return Object.assign(error, details !== undefined && { details }, issues && { issues });
}

/** The error for what the NATS client said of a message to `subject`. */
export function transportError(subject: string, cause: unknown): CallError {
  if (cause instanceof CallError) return cause;
  const error = sendError(cause);
  if (error instanceof Rejected) return new CallError(error.code, error.message, { cause: error });
  const { code, text } = noReply(subject, cause);
  return new CallError(code, text, { cause });
}

/** The error for a caller whose signal has aborted. */
export function cancelled(signal: AbortSignal): CallError {
  return new CallError(499, "the caller gave up", { cause: signal.reason });
}

/** Throws that error if the signal has aborted. React Native's signals cannot do so themselves. */
export function throwIfCancelled(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw cancelled(signal);
}
