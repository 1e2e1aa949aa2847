import type { Incoming, Msg } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { abortReason } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import type { PipelineFn } from "../../core/types.ts";
import { abandon } from "../../internal/async/abort.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { enter, leave } from "../../internal/nesting.ts";
import { requireMethods } from "../../internal/options.ts";
import { attemptPlace, type Place } from "../../internal/place.ts";
import { isFinal } from "./failures.ts";

/** Anything that decides whether and how to run a function, such as a policy of `cockatiel`. */
export interface Policy {
  /** Runs `fn`. If it passes a signal, that aborts the message. */
  execute<T>(fn: (context?: { signal?: AbortSignal }) => Promise<T>): PromiseLike<unknown>;
}

/** Carries an error past the policy as though it were a success. */
class Blameless {
  constructor(readonly error: unknown) {}
}

/**
 * Runs the step under a circuit breaker, a bulkhead or any other policy. To the policy, a
 * `Dropped` or `Rejected` message is a success.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { policy, tap } from "@msgpipe/msgpipe/steps";
 * import { bulkhead } from "cockatiel";
 *
 * new Pipeline(policy(bulkhead(10, 100), tap(() => Promise.resolve())));
 * ```
 */
export function policy<I extends Msg = MutableMsg, O extends Incoming = I>(
  rules: Policy,
  step: PipelineFn<I, O>,
): (msg: I) => Promise<O> {
  requireMethods("policy: the policy", rules, "execute");
  return defineWrapper("policy", { flow: "wrap" }, [{ step }], ([call]) => async (msg) => {
    let latest: Place | undefined;
    const result = await rules.execute(async (context) => {
      const unwanted = abortReason(msg[SCOPE]);
      if (unwanted) return new Blameless(unwanted);

      const copy = enter(msg, latest = attemptPlace(msg, latest));
      const scope = scopeOf(copy);
      const work = new Promise<MutableMsg>((resolve) => resolve(call(copy)));
      const giveUp = () => abandon(scope, context!.signal!.reason, work);
      context?.signal?.addEventListener("abort", giveUp);
      try {
        const done = await work;
        return scope.reason ? done : leave(done, msg);
      } catch (error) {
        if (isFinal(error)) return new Blameless(error);
        throw error;
      } finally {
        context?.signal?.removeEventListener("abort", giveUp);
      }
    });
    if (result instanceof Blameless) throw result.error;
    return result;
  });
}
