import type { Incoming, Msg } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable } from "../../core/run_steps.ts";
import { abortReason, type Scope } from "../../core/scope.ts";
import { abandon, onAbort } from "../../internal/async/abort.ts";
import { Deadlines } from "../../internal/async/deadlines.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { enter, leave } from "../../internal/nesting.ts";
import { requireDelay } from "../../internal/options.ts";

const TICK = /* @__PURE__ */ Promise.resolve();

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
  const deadlines = new Deadlines();

  /** Settles as `work` does, unless the deadline or an abort comes first. */
  function race(
    work: Promise<MutableMsg>,
    scope: Scope,
    at: number,
    msg: MutableMsg,
  ): Promise<MutableMsg> {
    return new Promise((resolve, reject) => {
      let settled = false;
      let disarm: (() => void) | undefined;
      const settle = () => {
        settled = true;
        disarm?.();
      };
      work.then((result) => {
        if (!settled) resolve(leave(result, msg));
        settle();
      }, (error) => {
        reject(error);
        settle();
      });

      // After the two ticks that a settled promise takes to get here, so that it costs no timer.
      TICK.then().then(() => {
        if (settled) return;
        const giveUp = (reason: Error) => {
          settle();
          abandon(scope, reason, work);
          reject(reason);
        };
        const reason = abortReason(scope);
        if (reason) return giveUp(reason);
        const stopListening = onAbort(scope, giveUp);
        const deadline = deadlines.add(at, () => {
          const error = new Error(`${step.name || "the step"} timed out after ${ms} ms`);
          error.name = "TimeoutError";
          giveUp(error);
        });
        disarm = () => {
          stopListening();
          deadlines.cancel(deadline);
        };
      });
    });
  }

  const info = { flow: "wrap", detail: `${ms} ms` } as const;
  return defineWrapper("timeout", info, [{ step }], ([call]) => (msg) => {
    const copy = enter(msg);
    const scope = scopeOf(copy);
    const at = performance.now() + ms;
    const work = call(copy);
    return isThenable(work) ? race(work, scope, at, msg) : leave(work, msg);
  });
}
