/** How a wrapper runs its step on a copy of the message, and takes the result back. */

import { MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { type Scope, signalOf, throwIfAborted } from "../../core/scope.ts";
import { SCOPE, STEP_PATH } from "../../core/state.ts";
import { timeSliceOf } from "../runner_facts.ts";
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

/** A piece of its parent's work, which is aborted with the parent, or alone. */
class ChildScope implements Scope {
  readonly source: Scope["source"];
  readonly parent: Scope;
  part: unknown;
  #controller: AbortController | undefined;

  constructor(parent: Scope) {
    this.source = parent.source;
    this.parent = parent;
    this.part = parent.part;
  }

  checkpoint(): Promise<void> | undefined {
    throwIfAborted(this);
    return timeSliceOf(this)?.pause(this);
  }

  get controller(): AbortController {
    return this.#controller ??= controllerUnder(signalOf(this.parent));
  }
}

/** A controller whose signal aborts with `parent` too. */
function controllerUnder(parent: AbortSignal): AbortController {
  const own = new AbortController();
  const abort = (reason: unknown) => own.abort(reason);
  // A listener is kept for as long as the parent is, which `AbortSignal.any` avoids where it exists.
  if (AbortSignal.any) return { abort, signal: AbortSignal.any([own.signal, parent]) };
  if (parent.aborted) abort(parent.reason);
  else parent.addEventListener("abort", () => abort(parent.reason));
  return own;
}
