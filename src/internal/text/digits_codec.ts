import type { Body } from "../../core/state.ts";

/**
 * The codec that a pipeline file gives a message with integers beyond 2^53. Those are rounded in
 * `value`, and the codec knows their digits; see `config/big_integers/digits.ts`.
 */
export interface DigitsCodec {
  encode(value: unknown): Uint8Array;
  /** The codec that the message would have without those integers. JSON if there is none. */
  readonly inner: Body["codec"];
  /** The value as JSON, with the integers' digits. */
  stringifyWithDigits(value: unknown): string;
}

export function isDigitsCodec(codec: Body["codec"]): codec is DigitsCodec {
  return codec !== undefined && "stringifyWithDigits" in codec;
}

/** The codec that a step has chosen for the payload. JSON if there is none. */
export function chosenCodec(body: Body | undefined): Body["codec"] {
  const codec = body?.codec;
  return isDigitsCodec(codec) ? codec.inner : codec;
}
