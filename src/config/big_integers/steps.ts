/** The `json` and `encode` of a file, and its splitters: as in code, but they keep big integers. */

import { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY } from "../../core/state.ts";
import type { Step } from "../../core/run_steps.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep, infoOf } from "../../internal/define_step.ts";
import { hasJsonValue, type ParsedBody } from "../../internal/text/digits_codec.ts";
import { type Item, withCodec } from "../../internal/item.ts";
import { decodeText } from "../../internal/text/decode.ts";
import type { Splitter } from "../../steps/many_at_once/each.ts";
import type { Codec } from "../../steps/payloads/decode.ts";
import { defineDecoder } from "../../steps/payloads/decoder.ts";
import { encode } from "../../steps/payloads/encode.ts";
import { parseJson } from "../../steps/payloads/json.ts";
import { bodyOf, Digits, digitsIn, digitsOf } from "./digits.ts";
import { mayHoldBigInteger } from "./json_text.ts";
import { largeIn } from "./large_numbers.ts";

export function exactJson(): Step {
  return defineDecoder("json", (msg) => {
    if (hasJsonValue(msg[BODY])) {
      // If a step in code has parsed it, this finds the digits.
      digitsOf(msg);
      return msg;
    }
    const { data } = msg;
    const text = decodeText(data);
    const value = parseJson(text);
    const codec = mayHoldBigInteger(data) ? digitsIn(text, value) : undefined;
    const body: ParsedBody = { data, value, codec, isSearched: true };
    msg[BODY] = body;
    return msg;
  });
}

/** A user's `json(schema)`, whose output keeps its digits even if no later step reads the value. */
export function exactOwnJson(json: Step): Step {
  function withItsDigits(result: unknown): unknown {
    if (result instanceof MutableMsg) digitsOf(result);
    return result;
  }
  return defineStep("json", (msg) => then(json(msg), withItsDigits), infoOf(json));
}

export function exactEncode(codec: Codec): Step {
  const choose = encode(codec) as Step;
  return defineDecoder("encode", (msg) => {
    const { value } = msg;
    const digits = digitsOf(msg);
    if (!digits || value === undefined) return choose(msg);
    msg[BODY] = { data: undefined, value, codec: new Digits(value, digits.exact(value), codec) };
    return msg;
  });
}

/** Gives each part of `items` the digits of its own integers. */
export function exactItems({ split }: Splitter<unknown, unknown>): Splitter<unknown, unknown> {
  return {
    split(whole, msg) {
      const digits = digitsOf(msg);
      if (!digits) return split(whole, msg);
      const kept = largeIn(whole);
      return Array.from(split(digits.exact(whole), msg) as Iterable<Item>, (item) => {
        const { value, codec } = bodyOf(item.value, digits.inner, kept);
        return withCodec({ value }, codec);
      });
    },
  };
}

/** Gives each line of `ndjson` the digits of its integers. */
export function exactLines({ split }: Splitter<unknown, unknown>): Splitter<unknown, unknown> {
  return {
    split(whole, msg) {
      const lines = split(whole, msg) as AsyncIterable<Item>;
      // With a zero in it, it may be UTF-16 that has no byte-order mark.
      return mayHoldBigInteger(msg.data) || msg.data.includes(0) ? withDigits(lines) : lines;
    },
  };
}

async function* withDigits(lines: AsyncIterable<Item>): AsyncGenerator<Item> {
  for await (let line of lines) {
    try {
      if (!line.error) line = withCodec(line, digitsIn(line.data as string, line.value));
    } catch (error) {
      line = { ...line, value: undefined, error: error as Error };
    }
    yield line;
  }
}
