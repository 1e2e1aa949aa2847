import type { Msg } from "../../core/client_types.ts";
import { bytesOf } from "../../core/encode.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY } from "../../core/state.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { chosenCodec } from "../../internal/text/digits_codec.ts";
import { messageOf } from "../../internal/text/show.ts";
import { defineDecoder } from "./decoder.ts";
import { acceptor, type Schema } from "./schema.ts";

/** Parses JSON text, or throws `Rejected` with the cause. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    const cause = text.trim() ? messageOf(error) : "it holds only whitespace";
    throw new Rejected(400, `not valid JSON: ${cause}`, { cause: error });
  }
}

/**
 * Parses the payload into `value`, and validates it if given a Standard Schema. Bad input is
 * `Rejected` with code 400.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import { z } from "zod";
 *
 * new Pipeline(json(z.object({ qty: z.number() })), map((order) => order.qty));
 * ```
 */
export function json<T = unknown>(schema?: Schema<T>): (msg: Msg) => MutableMsg<T> {
  const accept = acceptor("json", schema);
  return defineDecoder("json", (msg) => {
    const body = msg[BODY];
    // An earlier step left a value that stands for JSON, so there is nothing to parse again.
    if (body && body.value !== undefined && !chosenCodec(body) && !bytesOf(body.value)) {
      return accept(msg, body.value, body.data, body.codec);
    }
    const { data } = msg;
    return accept(msg, parseJson(decodeText(data)), data);
  });
}
