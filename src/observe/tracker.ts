import type { Call } from "../internal/define_step.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { enter, leave } from "../internal/step_path/nesting.ts";
import type { Scope } from "../core/scope.ts";
import { attempt, callHook, then } from "../internal/async/then.ts";
import type { EndEvent, Layer, Observer, Site, StartEvent } from "./observer.ts";
import { outcomeOf } from "./outcome.ts";

/** How one run of a step ended. */
export type Ending = Pick<EndEvent, "outcome" | "durationMs" | "error" | "msg">;

/** An observer that keeps a state `S` for each run of a step. Its failures change no outcome. */
export interface Tracker<S> {
  /** Returns the run's state, or `undefined` to hear no more of this run. */
  begin(site: Site, msg: MutableMsg, parent: S | undefined): S | undefined;
  /** Calls `work`, which is the step and never throws, inside something of the observer's. */
  within?(state: S, work: () => void): void;
  finish(state: S, ending: Ending, site: Site): unknown;
}

/** The layer that tells a tracker of each run, and of the run that it is part of. */
export function track<S>(tracker: Tracker<S>): Layer {
  // Work that runs side by side does so in scopes of its own, so a step path and a scope name one
  // run.
  const runs = new WeakMap<Site, WeakMap<Scope, S | undefined>>();

  function stateAround(site: Site, msg: MutableMsg): S | undefined {
    const around = site.parent && runs.get(site.parent);
    for (let scope: Scope | undefined = scopeOf(msg); around && scope; scope = scope.parent) {
      if (around.has(scope)) return around.get(scope);
    }
  }

  function run(site: Site, call: Call, msg: MutableMsg): ReturnType<Call> {
    let state: S | undefined;
    callHook(() => void (state = tracker.begin(site, msg, stateAround(site, msg))));
    runs.get(site)?.set(scopeOf(msg), state);
    if (state === undefined) return call(msg);

    const start = performance.now();
    const finish = (outcome: Ending["outcome"], msg: MutableMsg, error?: unknown) => {
      const durationMs = performance.now() - start;
      callHook(() => tracker.finish(state!, { outcome, durationMs, error, msg }, site));
      return msg;
    };
    return attempt(
      () => tracker.within ? callWithin(state!, call, msg) : call(msg),
      (result) => finish("ok", result),
      (error) => {
        finish(outcomeOf(error), msg, error);
        throw error;
      },
    );
  }

  /** Runs the step exactly once, whatever `within` does. */
  function callWithin(state: S, call: Call, msg: MutableMsg): ReturnType<Call> {
    let ran: { result: ReturnType<Call> } | { error: unknown } | undefined;
    const work = () => {
      try {
        return ran ??= { result: call(msg) };
      } catch (error) {
        return ran = { error };
      }
    };
    callHook(() => tracker.within!(state, work));
    const done = work();
    if ("error" in done) throw done.error;
    return done.result;
  }

  return {
    rank: 1,
    wrap(site, call) {
      if (site.children.length > 0 && !runs.has(site)) runs.set(site, new WeakMap());
      if (site.parent) return (msg) => run(site, call, msg);
      // One message may be in one pipeline twice at once. With no label, the scope changes no id.
      return (msg) => then(run(site, call, enter(msg)), (result) => leave(result, msg));
    },
  };
}

/** The layer for an observer with `start` and `end`. */
export function hooksLayer(observer: Observer): Layer {
  return track<StartEvent>({
    begin({ name, path }, msg, parent) {
      const event = { name, path, parent, msg };
      callHook(() => observer.start?.(event));
      return event;
    },
    finish: (event, ending) => observer.end?.(Object.assign(event, ending)),
  });
}
