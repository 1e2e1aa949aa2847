import { type Scope, signalOf } from "../../core/scope.ts";

/** A piece of its parent's work, which is aborted with the parent, or alone. */
export class ChildScope implements Scope {
  readonly source: Scope["source"];
  readonly parent: Scope;
  part: unknown;
  declare controller?: AbortController;
  #signal: AbortSignal | undefined;

  constructor(parent: Scope) {
    this.source = parent.source;
    this.parent = parent;
    this.part = parent.part;
  }

  /** For `signalOf`, which makes the controller first. */
  get signal(): AbortSignal {
    return this.#signal ??= joined(this.controller!, signalOf(this.parent));
  }
}

/** A signal that aborts with either. Where `AbortSignal.any` is missing, a listener does its work. */
function joined(own: AbortController, parent: AbortSignal): AbortSignal {
  if (AbortSignal.any) return AbortSignal.any([own.signal, parent]);
  if (parent.aborted) own.abort(parent.reason);
  else parent.addEventListener("abort", () => own.abort(parent.reason));
  return own.signal;
}
