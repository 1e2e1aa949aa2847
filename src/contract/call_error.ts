/**
 * Why a call or a send of a `client` failed.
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
