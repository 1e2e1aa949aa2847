/**
 * Steps that change only the form of a payload: `json`, `text`, `decode`, `encode`, `gunzip` and
 * `decrypt`. What they make is still the caller's own payload, so a cached result must not give it
 * to the next caller.
 */

import type { MutableMsg } from "../../core/mutable_msg.ts";
import { isThenable, type Step } from "../../core/run_steps.ts";
import { BODY, type Body } from "../../core/state.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep } from "../../internal/define_step.ts";
import { hasJsonValue, type ParsedBody } from "../../internal/text/digits_codec.ts";

/** Defines such a step. `decode` sets the body of the message that it is given. */
export function defineDecoder<S = Step>(name: string, decode: Step): S {
  function remember(msg: MutableMsg, from: Body | undefined, arrived?: Uint8Array): MutableMsg {
    msg[BODY] = new DecodedBody(msg[BODY]!, from, arrived, step);
    return msg;
  }
  const step: Step = defineStep(name, (msg) => {
    const from = msg[BODY];
    const arrived = from ? undefined : msg.data;
    const result = decode(msg);
    // `bind` in place of a closure, whose variables would cost every message an allocation.
    return result === msg
      ? remember(msg, from, arrived)
      : then(result, remember.bind(null, msg, from, arrived));
  });
  return step as S;
}

/** A body that remembers which step made it, and from which earlier body. */
class DecodedBody implements ParsedBody {
  data: Body["data"];
  readonly value: unknown;
  codec: Body["codec"];
  isSearched: boolean | undefined;
  readonly #from: ParsedBody | undefined;
  /** The payload as it arrived, if there is no earlier body. */
  readonly #arrived: Body["data"];
  readonly #step: Step;

  constructor(made: ParsedBody, from: Body | undefined, arrived: Body["data"], step: Step) {
    this.data = made.data;
    this.value = made.value;
    this.codec = made.codec;
    this.isSearched = made.isSearched;
    this.#from = from;
    this.#arrived = arrived;
    this.#step = step;
  }

  parsedFrom(): Uint8Array | undefined {
    const from = this.#from;
    if (!from) return this.#arrived;
    return hasJsonValue(from) ? from.parsedFrom?.() : from.data;
  }

  /** Gives `msg` its share of this body, which a cached pipeline made when it was given `input`. */
  replay(msg: MutableMsg, input: MutableMsg): void {
    const given = input[BODY];
    const steps = [this.#step];
    let from = this.#from;
    for (; from !== given && from instanceof DecodedBody; from = from.#from) {
      steps.unshift(from.#step);
    }
    // The cached pipeline has decoded a payload that it had set itself.
    if (from && from !== given) return void (msg[BODY] = this);
    if (from === given && haveSameBytes(msg, input)) return void (msg[BODY] = this);
    // It has decoded its caller's payload, so this caller's is decoded in the same way.
    if (from !== given) msg[BODY] = undefined;
    for (const step of steps) {
      const result = step(msg);
      if (!isThenable(result)) continue;
      result.then(undefined, () => {});
      throw new TypeError(`${step.name} is async here, so put it before the cached pipeline`);
    }
  }
}

/** Whether both payloads are bytes that no step has decoded, and are equal. */
function haveSameBytes(a: MutableMsg, b: MutableMsg): boolean {
  if (a.value !== undefined || b.value !== undefined) return false;
  const [ours, theirs] = [a.data, b.data];
  return ours.length === theirs.length && ours.every((byte, at) => byte === theirs[at]);
}
