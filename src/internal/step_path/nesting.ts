/** How a wrapper runs its step on a copy of the message, and takes the result back. */

import { MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { SCOPE, STEP_PATH } from "../../core/state.ts";
import { ChildScope } from "../async/child_scope.ts";
import type { StepPath } from "./step_path.ts";

/** A copy of the message in a child scope. With `stepPath`, the copy is at that step path. */
export function enter(msg: MutableMsg, stepPath?: StepPath): MutableMsg {
  const copy = new MutableMsg(msg);
  copy[SCOPE] = new ChildScope(scopeOf(msg));
  if (stepPath) copy[STEP_PATH] = stepPath;
  return copy;
}

/** Puts the result of work begun with `enter(msg)` back into the scope and step path of `msg`. */
export function leave(result: MutableMsg, msg: MutableMsg): MutableMsg {
  result[SCOPE] = msg[SCOPE];
  result[STEP_PATH] = msg[STEP_PATH];
  return result;
}
