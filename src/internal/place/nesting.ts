/** How a wrapper runs its step on a copy of the message, and takes the result back. */

import { MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { PLACE, SCOPE } from "../../core/state.ts";
import { ChildScope } from "../async/child_scope.ts";
import type { Place } from "./place.ts";

/** A copy of the message in a child scope. With `place`, the copy is at that place. */
export function enter(msg: MutableMsg, place?: Place): MutableMsg {
  const copy = new MutableMsg(msg);
  copy[SCOPE] = new ChildScope(scopeOf(msg));
  if (place) copy[PLACE] = place;
  return copy;
}

/** Puts the result of work begun with `enter(msg)` back into the scope and place of `msg`. */
export function leave(result: MutableMsg, msg: MutableMsg): MutableMsg {
  result[SCOPE] = msg[SCOPE];
  result[PLACE] = msg[PLACE];
  return result;
}
