import type { Incoming, Msg } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { SCOPE } from "../../core/state.ts";
import type { PipelineFn } from "../../core/types.ts";
import { abandon, abortReason } from "../../internal/async/abort.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import {
  type NatsFault,
  natsFaultOf,
  withNatsFault,
} from "../../internal/nats_fault/nats_fault.ts";
import { natsFaultIn } from "../../internal/nats_fault/waits.ts";
import { requireMethods } from "../../internal/options.ts";
import { passOver } from "../../internal/place/footprint.ts";
import { enter, leave } from "../../internal/place/nesting.ts";
import { type Place, placeOf } from "../../internal/place/place.ts";
import { isVerdict } from "./failures.ts";

/** Anything that decides whether and how to run a function, such as a policy of `cockatiel`. */
export interface Policy {
  /** Runs `fn`. If it passes a signal, that aborts the message. */
  execute<T>(fn: (context?: { signal?: AbortSignal }) => Promise<T>): PromiseLike<unknown>;
}

/** Carries an error past the policy as though it were a success. */
class Blameless {
  constructor(readonly error: unknown) {}
}

/** By policy, the fault of NATS that ended its last call. That is why an open breaker refuses. */
const lastFaults = /* @__PURE__ */ new WeakMap<Policy, NatsFault | undefined>();

/**
 * Runs the step under a circuit breaker, a bulkhead or any other policy. To the policy, a
 * `Dropped`, `Rejected` or `Postponed` message is a success.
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
    const place = placeOf(msg);
    const start = place.copy();
    let finished: Place | undefined;
    let lastCall: { natsFault: NatsFault | undefined } | undefined;

    async function run(context?: { signal?: AbortSignal }): Promise<unknown> {
      const unwanted = abortReason(msg[SCOPE]);
      if (unwanted) return new Blameless(unwanted);

      // Each attempt counts from the same start, so that it gives its outputs the same ids.
      const attempt = start.copy();
      const copy = enter(msg, attempt);
      const scope = scopeOf(copy);
      scope.hasTimeLimit = !!context?.signal;
      const startedAt = performance.now();
      const faultBefore = lastFaults.get(rules);
      const work = new Promise<MutableMsg>((resolve) => resolve(call(copy)));

      function ended(natsFault?: NatsFault): void {
        if (scope.reason) return;
        lastCall = { natsFault };
        // A call that began before a fault does not show that the fault is over.
        if (natsFault || lastFaults.get(rules) === faultBefore) lastFaults.set(rules, natsFault);
      }

      function giveUp(): void {
        ended(natsFaultIn(scope, performance.now() - startedAt));
        abandon(scope, context!.signal!.reason, work);
      }

      context?.signal?.addEventListener("abort", giveUp);
      try {
        const done = await work;
        ended();
        finished = attempt;
        return scope.reason ? done : leave(done, msg);
      } catch (error) {
        ended(natsFaultOf(error));
        if (isVerdict(error)) return new Blameless(error);
        throw error;
      } finally {
        context?.signal?.removeEventListener("abort", giveUp);
      }
    }

    let result;
    try {
      result = await rules.execute(run);
    } catch (error) {
      throw withNatsFault(error, lastCall ? lastCall.natsFault : lastFaults.get(rules));
    }
    if (result instanceof Blameless) throw result.error;
    // A fallback gives a result though the step has run in part, or not at all.
    if (finished) place.catchUpWith(finished);
    else passOver(step as unknown as Step, place);
    return result;
  });
}
