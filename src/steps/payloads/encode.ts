import { BODY } from "../../core/state.ts";
import { requireMethods } from "../../internal/options.ts";
import type { Passthrough } from "../../internal/step_types.ts";
import type { Codec } from "./decode.ts";
import { defineDecoder } from "./decoder.ts";

/**
 * Chooses how `value` becomes the payload, from here on.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { encode, json } from "@msgpipe/msgpipe/steps";
 * import * as msgpack from "@msgpack/msgpack";
 *
 * new Pipeline(json(), encode(msgpack));
 * ```
 */
export function encode(codec: Pick<Codec, "encode">): Passthrough {
  requireMethods("encode: codec", codec, "encode");
  return defineDecoder("encode", (msg) => {
    const { value } = msg;
    if (value === undefined) {
      throw new TypeError("encode: the message has no value; put json(), text() or decode() first");
    }
    msg[BODY] = { data: undefined, value, codec };
    return msg;
  });
}
