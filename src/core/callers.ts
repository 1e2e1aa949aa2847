/**
 * Whose message has a step returned? It may have fetched it, or have kept it from another caller.
 * The answer follows from three records:
 *
 * - `msg[ENTRY]` is set while a message is in a pipeline, and its copies keep it.
 * - A root scope's `pipeline` is the first that its message entered.
 * - `handedOut` has each `msg.source` that a step has read.
 */

import type { Incoming } from "./client_types.ts";
import { type Entry, handedOut, MutableMsg, scopeOf } from "./mutable_msg.ts";
import { rootOf } from "./scope.ts";
import { ENTRY } from "./state.ts";

/** A pipeline's result: a promise only if a step returned one. */
export type Outcome = MutableMsg | Promise<MutableMsg>;

/** The record on the messages that steps are given. */
export const IN_PIPELINE: Entry = {};

/** Whether the message is one that a step was given, or was made from one. */
export function isFromStep(msg: Incoming): boolean {
  if (!(msg instanceof MutableMsg)) return !!handedOut?.has(msg);
  // Without a record, it has either left a pipeline or been made from a message as it arrived.
  return !!msg[ENTRY] || (!scopeOf(msg).pipeline && isFromStep(msg.source!));
}

/** Puts the record on a pipeline's result, once there is one. */
export function withEntry(outcome: Outcome, entry: Entry | undefined): Outcome {
  if (outcome instanceof Promise) return outcome.then((result) => withEntry(result, entry));
  outcome[ENTRY] = entry;
  return outcome;
}

/** Whether `result`, which a step returned for `msg`, is another caller's or was made for one. */
export function isAnotherCallers(result: MutableMsg, msg: MutableMsg): boolean {
  const theirs = rootOf(scopeOf(result));
  const ours = rootOf(scopeOf(msg));
  // A message that was made by hand has no source, and its scope stands for its caller.
  if ((theirs.source ?? theirs) === (ours.source ?? ours)) return false;
  if (isFromStep(result)) return true;
  // If it has left another pipeline than ours, and nobody waits for a reply to it, the step has
  // used that pipeline on a message that it fetched.
  return !!theirs.pipeline && (theirs.pipeline === ours.pipeline || !!result.reply);
}
