import type { Msg } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { requireMethods } from "../../internal/options.ts";
import { messageOf } from "../../internal/text/show.ts";
import { defineDecoder } from "./decoder.ts";
import { acceptor, type Schema } from "./schema.ts";

/** An encoding, such as the `@msgpack/msgpack` module. */
export interface Codec<T = unknown> {
  /** A value as bytes. */
  encode(value: unknown): Uint8Array;
  /** Bytes as a value. Throws if they are not valid. */
  decode(data: Uint8Array): T;
}

/**
 * Decodes the payload into `value` with `codec`, which also encodes later values.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { decode } from "@msgpipe/msgpipe/steps";
 * import { z } from "zod";
 * import * as msgpack from "@msgpack/msgpack";
 *
 * new Pipeline(decode(msgpack, z.object({ qty: z.number() })));
 * ```
 */
export function decode<T>(codec: Codec<T>): (msg: Msg) => MutableMsg<T>;
/** Decodes the payload, and validates it with a Standard Schema. */
export function decode<T>(codec: Codec, schema: Schema<T>): (msg: Msg) => MutableMsg<T>;
export function decode(codec: Codec, schema?: Schema): Step {
  requireMethods("decode: codec", codec, "encode", "decode");
  const accept = acceptor("decode", schema);
  return defineDecoder("decode", (msg) => {
    const { data } = msg;
    let value;
    try {
      value = codec.decode(data);
    } catch (error) {
      const cause = data.length ? messageOf(error) : "it is empty";
      throw new Rejected(400, `the payload cannot be decoded: ${cause}`, { cause: error });
    }
    return accept(msg, value, data, codec);
  });
}
