import { DETAILS } from "./state.ts";

/**
 * Thrown by a step to filter a message out. It is not a failure, and it captures no stack.
 *
 * @example
 * ```ts
 * import { Dropped, type Msg } from "@msgpipe/msgpipe";
 *
 * function skipEmpty(msg: Msg): Msg {
 *   if (msg.data.length === 0) throw new Dropped("empty");
 *   return msg;
 * }
 * ```
 */
export class Dropped extends Error {
  /** Always `"Dropped"`. */
  override name = "Dropped";

  /** Takes the reason why the message is not wanted. */
  constructor(message?: string) {
    // A stack costs microseconds, and a filter may drop most of what it sees.
    const limit = Reflect.get(Error, "stackTraceLimit");
    Reflect.set(Error, "stackTraceLimit", 0);
    super(message);
    Reflect.set(Error, "stackTraceLimit", limit);
  }
}

/**
 * Thrown by a step when the message itself is at fault, so that trying again cannot help.
 *
 * @example
 * ```ts
 * import { type Msg, Rejected } from "@msgpipe/msgpipe";
 *
 * function requireBody(msg: Msg): Msg {
 *   if (msg.data.length === 0) throw new Rejected(400, "the payload is empty");
 *   return msg;
 * }
 * ```
 */
export class Rejected extends Error {
  /** Always `"Rejected"`. */
  override name = "Rejected";
  /** An HTTP-style status code, which a requester receives with the message. */
  declare readonly code: number;
  /** @internal */
  declare readonly [DETAILS]?: unknown;

  /**
   * Takes a status code and a text that is fit to show to the sender. A requester also receives
   * `details`, as the JSON body of the error reply.
   */
  constructor(code: number, message: string, options?: ErrorOptions & { details?: unknown }) {
    super(message, options);
    this.code = code;
    if (options?.details !== undefined) this.details = this[DETAILS] = options.details;
  }
}

/**
 * `details` is what it was given as that option. From the `request` step, it is the body of the
 * error reply. It is declared through `Record`, so that a subclass with a field of that name needs
 * no `override`.
 */
export interface Rejected extends Partial<Record<"details", unknown>> {}

/**
 * Thrown by a step to have its runner run the message again after `ms`. It is not a failure.
 *
 * @example
 * ```ts
 * import { Postponed } from "@msgpipe/msgpipe";
 *
 * function checkQuota(response: Response): void {
 *   if (response.status === 429) throw new Postponed(30_000);
 * }
 * ```
 */
export class Postponed extends Error {
  /** Always `"Postponed"`. */
  override name = "Postponed";
  /** How long the message should wait, in milliseconds. */
  declare readonly ms: number;

  /** Takes the wait in milliseconds, and the cause if there is one. */
  constructor(ms: number, options?: ErrorOptions) {
    super(`${ms} ms`, options);
    this.ms = ms;
  }
}
