/** The caller's side of a reply or a chunk. */

import type { Incoming, ReviverFn } from "../core/client_types.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import { runSteps, type Step } from "../core/run_steps.ts";
import { attempt, then } from "../internal/async/then.ts";
import { errorReply } from "../internal/error_reply.ts";
import { DROPPED_HEADER, readHeader } from "../internal/headers.ts";
import { messageOf } from "../internal/text/show.ts";
import { type Schema, schemaError } from "../steps/payloads/schema.ts";
import { CallError, withData } from "./call_error.ts";
import { TRANSFORMED_HEADER } from "./wire.ts";

/** Throws the service's error, if the reply is one. */
export function throwIfRefused(subject: string, reply: Incoming): void {
  const refusal = errorReply(subject, reply);
  if (refusal) {
    throw withData(new CallError(refusal.code, refusal.text || `${subject} refused it`), refusal);
  }
  if (readHeader(reply.headers, DROPPED_HEADER)) throw new CallError(422, `dropped by ${subject}`);
}

export function badReply(subject: string, cause: unknown): CallError {
  return new CallError(502, `bad reply from ${subject}: ${messageOf(cause)}`, { cause });
}

/** What the caller gets for a reply, or a promise of that. */
export function readReply(
  subject: string,
  reply: Incoming,
  schema: Schema,
  incoming: unknown,
): unknown {
  function parse(msg: MutableMsg): unknown {
    const transformed = readHeader(reply.headers, TRANSFORMED_HEADER);
    return transformed ? revive(msg, JSON.parse(transformed)) : validate(schema, msg);
  }
  return attempt(
    () => then(through(incoming, new MutableMsg(reply)), parse),
    (value) => value,
    (cause) => {
      throw badReply(subject, cause);
    },
  );
}

/** The value that the service's schema made. `dates` says which of its strings are dates. */
function revive(msg: MutableMsg, dates: number[] | null): unknown {
  if (!dates) throw new Error("its schema makes a value that JSON cannot carry");
  let [strings, found] = [0, 0];
  return payloadOf(msg, (_, value) => {
    if (typeof value !== "string" || strings++ !== dates[found]) return value;
    found++;
    return new Date(value);
  });
}

/** What the schema makes of the message's payload, or a promise of that. */
export function validate(schema: Schema, msg: MutableMsg): unknown {
  return then(schema["~standard"].validate(payloadOf(msg)), (result) => {
    if (result.issues) throw schemaError(result.issues);
    return result.value;
  });
}

function payloadOf(msg: MutableMsg, reviver?: ReviverFn): unknown {
  return msg.data.length ? msg.json(reviver) : undefined;
}

/** The message after a step of the client's options, if that is given. */
export function through(step: unknown, msg: MutableMsg): MutableMsg | Promise<MutableMsg> {
  return step ? runSteps([step as Step], msg) : msg;
}
