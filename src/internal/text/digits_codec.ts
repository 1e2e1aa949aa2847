import { bytesOf } from "../../core/encode.ts";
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

/** What a pipeline file needs of a body to find the digits of a value that code has parsed. */
export interface ParsedBody extends Body {
  /** Whether a pipeline file has made the value, or has searched it for rounded integers. */
  isSearched?: boolean | undefined;
  /** The bytes that the value was parsed from. `data` may be a later encoding of the value. */
  parsedFrom?(): Uint8Array | undefined;
}

/** Whether the body has a value that stands for JSON, so that `json` has nothing to parse. */
export function hasJsonValue(body: Body | undefined): boolean {
  return body?.value !== undefined && !chosenCodec(body) && !bytesOf(body.value);
}

export function isDigitsCodec(codec: Body["codec"]): codec is DigitsCodec {
  return codec !== undefined && "stringifyWithDigits" in codec;
}

/** The codec that a step has chosen for the payload. JSON if there is none. */
export function chosenCodec(body: Body | undefined): Body["codec"] {
  const codec = body?.codec;
  return isDigitsCodec(codec) ? codec.inner : codec;
}
