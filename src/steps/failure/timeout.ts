import type { Incoming, Msg } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
import { abort, raceAbort } from "../../internal/async/abort.ts";
import { type Deadline, Deadlines } from "../../internal/async/deadlines.ts";
import { then } from "../../internal/async/then.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { withNatsFault } from "../../internal/nats_fault/nats_fault.ts";
import { natsFaultIn } from "../../internal/nats_fault/waits.ts";
import { enter, leave } from "../../internal/step_path/nesting.ts";
import { requireDelay } from "../../internal/options.ts";
import { timeSliceOf } from "../../internal/runner_facts.ts";

/** Calls `next` once a step's settled promise has had time to pass through `raceAbort`. */
function afterSettledWork(next: () => void): void {
  Promise.resolve().then().then().then(next);
}

/**
 * Fails the message with a transient `TimeoutError` if the step takes longer than `ms`. It aborts
 * `msg.signal` and starts no further step inside, but cannot stop one that ignores the signal.
 * While the step waits, time in which other work blocks the event loop extends the limit.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { tap, timeout } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(timeout(tap((_, msg) => fetch("http://localhost/", { signal: msg.signal })), 500));
 * ```
 */
export function timeout<I extends Msg = MutableMsg, R extends Incoming | Promise<Incoming> = I>(
  step: (msg: I) => R,
  ms: number,
): (msg: I) => R {
  requireDelay("timeout: ms", ms);
  const deadlines = new Deadlines({ skipsBlockedTime: true });

  /** Settles as `work` does, unless the scope is aborted first, which happens at the deadline. */
  function race(work: Promise<MutableMsg>, scope: Scope, at: number): Promise<MutableMsg> {
    let deadline: Deadline | undefined;
    const waitsSince = performance.now();
    let ended = false;
    const end = () => {
      ended = true;
      if (deadline) deadlines.cancel(deadline);
    };
    // It queues behind the steps that have paused, so that their pauses are counted first.
    const expire = () =>
      then(timeSliceOf(scope)?.pause(), () => {
        if (ended) return;
        const extendedAt = at + (scope.pausedMs ?? 0);
        if (extendedAt > performance.now()) deadline = deadlines.add(extendedAt, expire);
        else abort(scope, timeoutError(scope));
      });
    const raced = raceAbort(scope, work);
    raced.then(end, end);
    // Work that has finished already gets to `end` first, and needs no timer; see bench/steps.ts.
    afterSettledWork(() => {
      if (ended) return;
      // Other messages may have run in the meantime.
      at += performance.now() - waitsSince;
      deadline = deadlines.add(at, expire);
    });
    return raced;
  }

  function timeoutError(scope: Scope): Error {
    const error = new Error(`${step.name || "the step"} timed out after ${ms} ms`);
    error.name = "TimeoutError";
    return withNatsFault(error, natsFaultIn(scope, ms));
  }

  const info = { flow: "wrap", detail: `${ms} ms` } as const;
  return defineWrapper("timeout", info, [{ step }], ([call]) => (msg) => {
    const copy = enter(msg);
    const scope = scopeOf(copy);
    scope.hasTimeLimit = true;
    const at = performance.now() + ms;
    const work = call(copy);
    return then(isThenable(work) ? race(work, scope, at) : work, (result) => leave(result, msg));
  });
}
