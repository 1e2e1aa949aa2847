import { TEXT_CODEC } from "../../internal/text/bytes.ts";
import type { Msg } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY } from "../../core/state.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { defineDecoder } from "./decoder.ts";

/**
 * Decodes the payload into a string `value`. Later strings are sent as text, not as JSON.
 *
 * Line ends and whitespace stay as they came.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { map, text } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(text(), map((line) => line.toUpperCase()));
 * ```
 */
export function text(): (msg: Msg) => MutableMsg<string> {
  return defineDecoder("text", (msg) => {
    const { data } = msg;
    msg[BODY] = { data, value: decodeText(data), codec: TEXT_CODEC };
    return msg;
  });
}
