/** How a pipeline goes on after a step has returned another message than it was given. */

import { isAnotherCallers } from "./callers.ts";
import type { Incoming } from "./client_types.ts";
import { copyHeaders, MutableMsg, scopeOf } from "./mutable_msg.ts";
import { rootOf } from "./scope.ts";
import { BODY, type Body, ENTRY, HEADERS, SCOPE, STEP_PATH } from "./state.ts";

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
  next[STEP_PATH] = msg[STEP_PATH];
  return next;
}

/** A message that the step made or fetched keeps all that it has, and joins the work on `msg`. */
function takeOver(result: MutableMsg, msg: MutableMsg): MutableMsg {
  // Headers that were never copied would be looked for in the new scope's source.
  result[HEADERS] = result.headers ?? null;
  // Should this be cached, a payload other than the one that arrived counts as set.
  if (scopeOf(result).source !== scopeOf(msg).source) result[BODY] = bodyOf(result);
  result.context = { ...msg.context, ...result.context };
  result[SCOPE] = scopeOf(msg);
  return result;
}

/**
 * Gives a copy of `msg` what a cached pipeline has changed in `result`, which was made for another
 * caller. All that the pipeline was given stays behind. A message that was kept as it is, and is no
 * pipeline's result, gives its payload and nothing else.
 */
function replay(result: MutableMsg, msg: MutableMsg): MutableMsg {
  const next = new MutableMsg(msg);
  let input = result[ENTRY]?.input ?? result;
  // A chain of pipelines counts as one, unless this caller may have run its own first part of it:
  // it has run a pipeline, or that part ran on `msg.source`, which carries no record.
  while (!msg[ENTRY]!.transformed && input[ENTRY]?.input?.[ENTRY]) input = input[ENTRY].input;

  if (input === result) next[BODY] = bodyOf(result);
  else if (result[BODY] !== input[BODY]) {
    if (result[BODY]?.replay) result[BODY].replay(next, input);
    else next[BODY] = result[BODY];
  }

  const theirs = [input, new MutableMsg(result.source)];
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

/** The message's payload, even if that is still its source's. */
function bodyOf(msg: MutableMsg): Body {
  return msg[BODY] ?? { data: msg.data, value: msg.value } as Body;
}
