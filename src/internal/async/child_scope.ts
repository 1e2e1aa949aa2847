import { type Scope, signalOf, throwIfAborted } from "../../core/scope.ts";
import { timeSliceOf } from "../runner_facts.ts";

/** A piece of its parent's work, which is aborted with the parent, or alone. */
export class ChildScope implements Scope {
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
