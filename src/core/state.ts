/** The keys of a message's private state. Built-in steps import them; users cannot. */

/** @internal */
export const SCOPE: unique symbol = Symbol("scope");
/** @internal */
export const BODY: unique symbol = Symbol("body");
/** @internal */
export const HEADERS: unique symbol = Symbol("headers");
/** @internal */
export const SET_HEADERS: unique symbol = Symbol("set headers");
/** @internal */
export const PLACE: unique symbol = Symbol("place");
/** @internal */
export const ENTRY: unique symbol = Symbol("entry");

/**
 * A payload. Copies share it, so that a value is encoded once for all of them.
 * @internal
 */
export interface Body {
  data: Uint8Array | undefined;
  value?: unknown;
  /** How values become bytes from here on; JSON if there is none. */
  codec: { encode(value: unknown): Uint8Array } | undefined;
}
