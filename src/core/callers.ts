/**
 * Whose message has a step returned? It may have fetched it, or have kept it from another caller.
 * The answer follows from three records:
 *
 * - `msg[ENTRY]` is set on a message that a step is given, and on the result of a pipeline that a
 *   step runs. Copies keep it.
 * - A root scope's `pipeline` is the first that its message entered.
 * - `handedOut` has each `msg.source` that a step has read.
 */

import type { Incoming } from "./client_types.ts";
import { handedOut, MutableMsg, scopeOf } from "./mutable_msg.ts";
import { rootOf } from "./scope.ts";
import { ENTRY } from "./state.ts";

/** A pipeline's result: a promise only if a step returned one. */
export type StepsResult = MutableMsg | Promise<MutableMsg>;

/** Whether the message is one that a step was given, or was made from one. */
export function isFromStep(msg: Incoming): boolean {
  if (!(msg instanceof MutableMsg)) return !!handedOut?.has(msg);
  // Without a record, it has either left a pipeline or been made from a message as it arrived.
  return !!msg[ENTRY] || (!scopeOf(msg).pipeline && isFromStep(msg.source!));
}

/**
 * Puts the snapshot of its input on a pipeline's result, once there is one. A result that has none
 * goes to the user's loop: it has left all pipelines, and keeps no record.
 */
export function withInput(outcome: StepsResult, input?: MutableMsg): StepsResult {
  if (outcome instanceof Promise) return outcome.then((result) => withInput(result, input));
  input ??= outcome[ENTRY]?.input;
  outcome[ENTRY] = input && { input };
  return outcome;
}

/** Whether `result`, which a step returned for `msg`, is another caller's or was made for one. */
export function isAnotherCallers(result: MutableMsg, msg: MutableMsg): boolean {
  const theirs = rootOf(scopeOf(result));
  const ours = rootOf(scopeOf(msg));
  // Within one message, a result may have been kept from another part, branch or attempt.
  if (theirs === ours) return !!result[ENTRY]?.input || scopeOf(result).part !== scopeOf(msg).part;
  if (theirs.source && theirs.source === ours.source) return false;
  // One that no step was given may be a result of the user's own loop. If it has left another
  // pipeline than ours, and nobody waits for a reply to it, the step has used that pipeline on a
  // message that it fetched.
  return isFromStep(result) ||
    (!!theirs.pipeline && (theirs.pipeline === ours.pipeline || !!result.reply));
}
