/** `request` with `into`: keeps the value, and adds the reply to it. */

import { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { BODY } from "../../core/state.ts";
import { defineStep, infoOf } from "../../internal/define_step.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { messageOf } from "../../internal/text/show.ts";
import type { Codec } from "../../steps/payloads/decode.ts";
import { parseJson } from "../../steps/payloads/json.ts";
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
    draft.set(keys, replyOf(answered, field));
    answered.value = draft.value;
    return answered;
  }, infoOf(request));
}

/** The reply, decoded with the codec that the request was encoded with, or else as JSON. */
function replyOf(msg: MutableMsg, field: ValueField): unknown {
  const codec: Partial<Codec> | undefined = msg[BODY]?.codec;
  try {
    return codec?.decode ? codec.decode(msg.data) : parseJson(decodeText(msg.data));
  } catch (cause) {
    const why = msg.data.length ? messageOf(cause) : "it is empty";
    // Not `Rejected`: the service is at fault, not the message.
    throw new Error(`the reply for ${field.name} cannot be read: ${why}`, { cause });
  }
}
