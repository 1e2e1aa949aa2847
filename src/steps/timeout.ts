import type { Msg } from "../core/client_types.ts";
import { defineWrapper, enter, leave } from "../core/define_step.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { requireDelay } from "../core/options.ts";
import { isThenable } from "../core/run_steps.ts";
import { abandon, abort, abortReason, onAbort } from "../core/scope.ts";
import type { Incoming } from "../core/types.ts";

/**
 * Fails the message with a transient `TimeoutError` if the step takes longer than `ms`. It aborts
 * `msg.signal` and starts no further step inside, but cannot stop one that ignores the signal.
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
  return defineWrapper(
    "timeout",
    { flow: "wrap", detail: `${ms} ms` },
    [{ step }],
    ([call]) => (msg) => {
      const copy = enter(msg);
      const scope = scopeOf(copy);
      const start = performance.now();
      const work = call(copy);
      if (!isThenable(work)) return leave(work, msg);

      return new Promise((resolve, reject) => {
        const timer = setTimeout(() => {
          const error = new Error(`${step.name || "the step"} timed out after ${ms} ms`);
          error.name = "TimeoutError";
          abort(scope, error);
        }, Math.max(0, Math.ceil(ms - (performance.now() - start))));
        const finish = () => {
          clearTimeout(timer);
          stopListening();
        };
        const giveUp = (reason: Error) => {
          finish();
          abandon(scope, reason, work);
          reject(reason);
        };
        const stopListening = onAbort(scope, giveUp);
        const reason = abortReason(scope);
        if (reason) return giveUp(reason);
        work.then((result) => {
          finish();
          if (!scope.reason) resolve(leave(result, msg));
        }, (error) => {
          finish();
          reject(error);
        });
      });
    },
  );
}
