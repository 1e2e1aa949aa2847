/** `request` with `into`: keeps the value, and adds the reply to it. */

import { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { BODY } from "../../core/state.ts";
import { defineStep, infoOf } from "../../internal/define_step.ts";
import { chosenCodec } from "../../internal/text/digits_codec.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { messageOf } from "../../internal/text/show.ts";
import type { Codec } from "../../steps/payloads/decode.ts";
import { parseJson } from "../../steps/payloads/json.ts";
import { digitsIn, setExact } from "../big_integers/digits.ts";
import { mayHoldBigInteger } from "../big_integers/json_text.ts";
import { targetsIn, type ValueField } from "../fields/field.ts";
import { Draft } from "../fields/paths.ts";
import { objectOf } from "../fields/value.ts";

export function requestInto(request: Step, field: ValueField): Step {
  if (field.keys.some((key) => /^\*$|\[\*?\]/.test(key))) {
    throw new TypeError(`"into" names one place; for a request for each item, use "each"`);
  }
  return defineStep("request", async (msg) => {
    const value = objectOf(msg);
    const [keys] = targetsIn(value, field);
    // A trial write, so that no request is sent if its reply would have nowhere to go.
    new Draft(value).set(keys, null);

    const answered = await request(new MutableMsg(msg)) as MutableMsg;
    const draft = new Draft(value);
    const { reply, hasBigIntegers } = replyOf(answered, field);
    draft.set(keys, reply);
    // `setExact` looks at the value that is replaced, and the request has left none.
    answered[BODY] = msg[BODY];
    setExact(answered, draft.value, hasBigIntegers);
    return answered;
  }, infoOf(request));
}

/** The reply, decoded with the codec that the request was encoded with, or else as JSON. */
function replyOf(msg: MutableMsg, field: ValueField): { reply: unknown; hasBigIntegers?: boolean } {
  const codec: Partial<Codec> | undefined = chosenCodec(msg[BODY]);
  try {
    if (codec?.decode) return { reply: codec.decode(msg.data) };
    const text = decodeText(msg.data);
    const reply = parseJson(text);
    const digits = mayHoldBigInteger(msg.data) && digitsIn(text, reply);
    return digits ? { reply: digits.exact(reply), hasBigIntegers: true } : { reply };
  } catch (cause) {
    const why = msg.data.length ? messageOf(cause) : "it is empty";
    // Not `Rejected`: the service is at fault, not the message.
    throw new Error(`the reply for ${field.name} cannot be read: ${why}`, { cause });
  }
}
