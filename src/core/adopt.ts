import { copyHeaders, MutableMsg, scopeOf } from "./mutable_msg.ts";
import type { Incoming } from "./client_types.ts";
import { BODY, type Body, INPUT, PLACE, SCOPE } from "./state.ts";

/**
 * The message that goes on after a step was given `msg` and returned another. It is always a copy,
 * because the step may have cached its result, and may hand it to other callers too.
 */
export function adopt(result: Incoming & { [INPUT]?: MutableMsg }, msg: MutableMsg): MutableMsg {
  let next = new MutableMsg(result);
  const source: Incoming & { sid?: number } | undefined = next.source;
  if (next[SCOPE] === scopeOf(msg)) {
    result[INPUT] ??= msg;
  } else if (
    // Another caller's message came through a subscription, and is no answer to our own request.
    source !== msg.source && (result[INPUT] || source?.sid && !/^_INBOX/.test(source.subject))
  ) {
    next = replay(next, (result[INPUT] ?? source) as MutableMsg, msg);
  } else {
    // Reading the headers now keeps them apart from those of the current message's source.
    next.headers;
    next.context = { ...msg.context, ...next.context };
  }
  next[SCOPE] = scopeOf(msg);
  next[PLACE] = msg[PLACE];
  return next;
}

/**
 * Gives a copy of `msg` the payload of a result that was made from `input`, with the headers and
 * context that were added on the way. What `input` had already belongs to its caller.
 */
function replay(
  result: MutableMsg,
  input: Partial<MutableMsg>,
  msg: MutableMsg,
): MutableMsg {
  const next = new MutableMsg(msg);
  const headers = next.headers = copyHeaders(next.headers);
  const arrived = result.source as Partial<MutableMsg> | undefined;
  for (const [name, values] of result.headers ?? []) {
    if (input.headers?.get(name) !== values[0] && arrived?.headers?.get(name) !== values[0]) {
      headers.headers.set(name, values);
    }
  }
  for (const key in input.context) delete result.context[key];
  if (result.subject !== input.subject) next.subject = result.subject;
  next[BODY] = result[BODY] ?? { data: result.data } as Body;
  next.context = { ...result.context, ...msg.context };
  return next;
}
