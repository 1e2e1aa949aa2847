/** The value that paths and expressions read, also in the steps of an `onError`. */

import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY, type Body } from "../../core/state.ts";
import { then } from "../../internal/async/then.ts";
import { show } from "../../internal/text/show.ts";
import { digitsOf } from "../big_integers/digits.ts";

/** Payloads that were given to an `onError` and have no fields, such as a row that is too short. */
const failedPayloads = /* @__PURE__ */ new WeakSet<Body>();

function hasFields(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

/** Runs the steps of an `onError`, which may use fields even if the payload has none. */
export function allowingUnreadable<R>(
  msg: MutableMsg,
  steps: (msg: MutableMsg) => R | Promise<R>,
): R | Promise<R> {
  const { value } = msg;
  if (hasFields(value)) return steps(msg);
  const old = msg[BODY];
  // A body of its own, because other copies of the message share the old one.
  const body = msg[BODY] = { data: old ? old.data : msg.data, value, codec: old?.codec };
  failedPayloads.add(body);
  return then(steps(msg), (result) => (failedPayloads.delete(body), result));
}

/**
 * The message's exact value, in which an integer beyond 2^53 is a bigint. If no step has decoded a
 * value, the pipeline is at fault, not the message.
 */
export function valueOf(msg: MutableMsg): unknown {
  const { value } = msg;
  if (value !== undefined) return digitsOf(msg)?.exact(value) ?? value;
  if (failedPayloads.has(msg[BODY]!)) return msg.string();
  throw new TypeError("the message has no value; put json, text or decode first");
}

/** The value, for a step that changes its fields. */
export function objectOf(msg: MutableMsg): object {
  const value = valueOf(msg);
  if (hasFields(value)) return value;
  if (failedPayloads.has(msg[BODY]!)) return {};
  throw new Rejected(400, `the value must be an object, not ${show(value)}`);
}
