/** The keys of a message's private state. Built-in steps import them; users cannot. */

/** @internal */
export const SCOPE: unique symbol = Symbol();
/** @internal */
export const BODY: unique symbol = Symbol();
/** @internal */
export const HEADERS: unique symbol = Symbol();
/** @internal */
export const SET_HEADERS: unique symbol = Symbol();
/** @internal */
export const STEP_PATH: unique symbol = Symbol();
/** @internal */
export const ENTRY: unique symbol = Symbol();

/**
 * On a `Rejected`: the details that it was given to send. A second copy of msgpipe has the same
 * key.
 * @internal
 */
export const DETAILS: unique symbol = Symbol.for("details");

/**
 * A payload. Copies share it, so that a value is encoded once for all of them.
 * @internal
 */
export interface Body {
  data: Uint8Array | undefined;
  value?: unknown;
  /** How values become bytes from here on; JSON if there is none. */
  codec: { encode(value: unknown): Uint8Array } | undefined;
  /** For a decoded payload: gives another caller's message its share; see `decoder.ts`. */
  replay?(msg: unknown, input: unknown): void;
}
