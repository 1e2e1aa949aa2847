/** The service's side of an output or a chunk: its schema makes it, and no schema changes it again. */

import { bytesOf, jsonOf } from "../core/encode.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { BODY } from "../core/state.ts";
import { attempt, then } from "../internal/async/then.ts";
import { writeHeader } from "../internal/headers.ts";
import { warn } from "../internal/options.ts";
import { toBytes } from "../internal/text/bytes.ts";
import { decodeText } from "../internal/text/decode.ts";
import { describe, type Schema } from "../steps/payloads/schema.ts";
import { isPublishAck } from "./publish_ack.ts";
import { ANSWER_HEADER, TRANSFORMED_HEADER } from "./wire.ts";

/**
 * Makes what finds the output of a handler that has left no value. Its payload, such as the answer
 * to a `request`, is then read as JSON.
 */
export function outputReader(schema: Schema, what: string): (msg: MutableMsg) => unknown {
  const issuesOf = async (value: unknown) => (await schema["~standard"].validate(value)).issues;
  let hasWarned = false;
  async function read(msg: MutableMsg): Promise<unknown> {
    const { value, isJson } = payloadOf(msg);
    // A schema such as `z.void()` asks for no output, whatever the handler has left. One that
    // finds fault with a field does want the payload.
    const refusesWhole = (await issuesOf(value))?.every(({ path }) => !path?.length);
    if (refusesWhole && !await issuesOf(undefined)) {
      if (!hasWarned) warn(`${what} is sent empty, as its schema refuses the handler's payload`);
      hasWarned = true;
      return undefined;
    }
    if (isJson) return value;
    throw new TypeError(`${what} is not JSON; end its handler with a step such as text()`);
  }
  return (msg) => msg.data.length > 0 ? read(msg) : undefined;
}

function payloadOf(msg: MutableMsg): { value: unknown; isJson: boolean } {
  try {
    return { value: JSON.parse(decodeText(msg.data)), isJson: true };
  } catch {
    return { value: msg.string(), isJson: false };
  }
}

/** Makes the schema's result of `given` the message's payload. `what` names it in an error. */
export function setOutput(
  msg: MutableMsg,
  given: unknown,
  schema: Schema,
  what: string,
): MutableMsg | Promise<MutableMsg> {
  return then(schema["~standard"].validate(given), (result) => {
    if (result.issues) {
      const text = `${what} breaks the contract: ${describe(result.issues)}`;
      throw new TypeError(text, { cause: result.issues });
    }
    const { value } = result;
    // With no codec it is sent as JSON, whatever encoding the handler has used.
    msg[BODY] = { data: undefined, value, codec: undefined };
    if (bytesOf(value)) {
      // Node's `Buffer` has a form in JSON. Other bytes go as they are, for a bare caller.
      if (!("toJSON" in Object(value))) {
        writeHeader(msg, TRANSFORMED_HEADER, "null");
        return msg;
      }
      msg[BODY].data = toBytes(jsonOf(value));
    }
    if (isPublishAck(value)) writeHeader(msg, ANSWER_HEADER, "true");
    // Most schemas only check. That spares the trial run; see bench/streamed.ts.
    if (isCopyOf(value, given)) return msg;
    return then(survivesSecondRun(value, schema), (survives) => {
      if (!survives) writeHeader(msg, TRANSFORMED_HEADER, JSON.stringify(datesIn(value)));
      return msg;
    });
  }) as MutableMsg | Promise<MutableMsg>;
}

/** Whether `made` is a plain copy of `given`. */
function isCopyOf(made: unknown, given: unknown): boolean {
  if (typeof made !== "object" || made === null) return made === given;
  // The very same object may have been edited in place.
  if (made === given || !isPlain(made) || !isPlain(given)) return false;
  if (Array.isArray(made) !== Array.isArray(given)) return false;
  if (Object.keys(made).length !== Object.keys(given).length) return false;
  for (const key in made) if (!isCopyOf(made[key], given[key])) return false;
  return true;
}

/** Whether a caller that runs the schema on the value's JSON gets the same value. */
function survivesSecondRun(value: unknown, schema: Schema): boolean | Promise<boolean> {
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch {
    // No caller gets it as JSON. A later step may still encode it in another way.
    return true;
  }
  return attempt(
    () => schema["~standard"].validate(text && JSON.parse(text)),
    (again) => !again.issues && JSON.stringify(again.value) === text,
    () => false,
  );
}

/**
 * Which strings of the value's JSON stand for dates, in the order that a reviver meets them. It is
 * `null` if the value holds anything else that JSON does not keep.
 */
function datesIn(value: unknown): number[] | null {
  const dates: number[] = [];
  let strings = 0;
  function visit(part: unknown): boolean {
    if (Array.isArray(part)) return part.every((item) => item !== undefined && visit(item));
    if (isPlain(part)) return Object.values(part).every(visit);
    if (part instanceof Date) {
      dates.push(strings++);
      return !Number.isNaN(part.getTime());
    }
    if (typeof part === "string") strings++;
    return part === undefined || part === null || Number.isFinite(part) ||
      typeof part === "string" || typeof part === "boolean";
  }
  return visit(value) ? dates : null;
}

function isPlain(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || Array.isArray(value);
}
