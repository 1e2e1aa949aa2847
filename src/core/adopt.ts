/** How a pipeline goes on after a step has returned another message than it was given. */

import { isAnotherCallers } from "./callers.ts";
import type { Incoming } from "./client_types.ts";
import { copyHeaders, MutableMsg, scopeOf } from "./mutable_msg.ts";
import { rootOf } from "./scope.ts";
import { BODY, type Body, ENTRY, HEADERS, PLACE, SCOPE } from "./state.ts";

/**
 * The message that goes on after a step was given `msg` and returned `result`. It is always a copy,
 * because the step may have cached its result, and may hand it to other callers too.
 */
export function adopt(result: Incoming, msg: MutableMsg): MutableMsg {
  let next = new MutableMsg(result);
  if (next[SCOPE] !== scopeOf(msg)) {
    next = isAnotherCallers(next, msg) ? replay(next, msg) : takeOver(next, msg);
  }
  next[ENTRY] = msg[ENTRY];
  next[PLACE] = msg[PLACE];
  return next;
}

/** A message that the step made or fetched keeps all that it has, and joins the work on `msg`. */
function takeOver(result: MutableMsg, msg: MutableMsg): MutableMsg {
  // Headers that were never copied would be looked for in the new scope's source.
  result[HEADERS] = result.headers ?? null;
  result.context = { ...msg.context, ...result.context };
  result[SCOPE] = scopeOf(msg);
  return result;
}

/**
 * Gives a copy of `msg` the payload of a result that was made for another caller, and what the
 * result's own pipeline added. If its input is not known, everything else counts as that caller's.
 */
function replay(result: MutableMsg, msg: MutableMsg): MutableMsg {
  const next = new MutableMsg(msg);
  const input = result[ENTRY]?.input ?? result;
  const theirs = [input, new MutableMsg(result.source)];
  next[BODY] = result[BODY] ?? { data: result.data } as Body;
  if (!theirs.some((their) => their.subject === result.subject)) next.subject = result.subject;

  for (const key in input.context) delete result.context[key];
  next.context = { ...result.context, ...msg.context };

  const headers = next.headers = copyHeaders(next.headers);
  for (const [name, values] of result.headers ?? []) {
    const added = values.filter((value) =>
      !theirs.some((their) => their.headers?.values(name, "insensitive").includes(value))
    );
    if (added.length > 0) headers.headers.set(name, added);
    // A credential among them may have gone onward, in the other caller's run.
    (rootOf(scopeOf(msg)).withheld ??= []).push(...added);
  }
  return next;
}
