import type { Incoming } from "./client_types.ts";
import { copyHeaders, MutableMsg, scopeOf } from "./mutable_msg.ts";
import { BODY, type Body, PLACE, SCOPE } from "./state.ts";

/** Only a message that came through a subscription has a `sid`. */
interface Arrival extends Incoming {
  sid?: number;
  publisher?: { options?: { inboxPrefix?: string } };
}

/**
 * The message that goes on after a step was given `msg` and returned another. It is always a copy,
 * because the step may have cached its result, and may hand it to other callers too.
 */
export function adopt(result: Incoming, msg: MutableMsg): MutableMsg {
  let next = new MutableMsg(result);
  const source: Arrival | undefined = next.source;
  // The answer to a request comes to an inbox, and belongs to whoever asked.
  const isAnothers = source !== msg.source && source?.sid &&
    !source.subject.startsWith(source.publisher?.options?.inboxPrefix ?? "_INBOX");
  if (isAnothers) {
    next = replay(next, msg);
  } else if (next[SCOPE] !== scopeOf(msg)) {
    // Reading the headers now keeps them apart from those of the current message's source.
    next.headers;
    next.context = { ...msg.context, ...next.context };
  }
  next[SCOPE] = scopeOf(msg);
  next[PLACE] = msg[PLACE];
  return next;
}

/**
 * Gives a copy of `msg` the payload of a result that was made for another caller, with the headers
 * and context that `transform` added. If its input is not known, they all count as that caller's.
 */
function replay(result: MutableMsg, msg: MutableMsg): MutableMsg {
  const input = result[SCOPE]?.input as MutableMsg | undefined ?? result;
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
