import type { Incoming, Msg } from "../../core/client_types.ts";
import { Dropped } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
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
import { passOver } from "../../internal/step_path/static_outputs.ts";
import { leave } from "../../internal/step_path/nesting.ts";
import { type StepPath, stepPathOf } from "../../internal/step_path/step_path.ts";
import { Savepoint, savepointOf } from "../../internal/transaction/savepoint.ts";
import { isVerdict } from "./failures.ts";

/** Anything that decides whether and how to run a function, such as a policy of `cockatiel`. */
export interface Policy {
  /** Runs `fn`. If it passes a signal, that aborts the message. */
  execute<T>(fn: (context?: { signal?: AbortSignal }) => Promise<T>): PromiseLike<unknown>;
}

/** Carries an error past the policy as though it were a success. */
class NotAFailure {
  constructor(readonly error: unknown) {}
}

/** One call that a policy has made. */
interface Attempt {
  scope: Scope;
  savepoint: Savepoint;
  /** What the policy was given, if the step has succeeded or dropped the message. */
  result?: unknown;
}

/**
 * The attempt whose work counts. One that was given up on does only if the policy has waited for
 * it.
 */
function winnerOf(attempts: Iterable<Attempt>, result: unknown): Attempt | undefined {
  return [...attempts].find((one) => one.result && (one.result === result || !one.scope.reason));
}

/** By policy, the faults of NATS since a call succeeded, newest first: why a breaker is open. */
const recentFaults = /* @__PURE__ */ new WeakMap<Policy, NatsFault[]>();
const MAX_RECENT_FAULTS = 8;

/** For a call that the policy has refused to make. */
function faultBehindRefusal(rules: Policy): NatsFault | undefined {
  const faults = recentFaults.get(rules);
  return faults && (async () => {
    for (const fault of faults) {
      const part = await fault();
      if (part !== "none") return part;
    }
    return "none";
  });
}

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
    const stepPath = stepPathOf(msg);
    const start = stepPath.copy();
    let finished: StepPath | undefined;
    let lastCall: { natsFault: NatsFault | undefined } | undefined;
    // When it ends, the attempts that are still open are undone.
    const allAttempts = new Savepoint(savepointOf(msg));
    const failedAttempts = new Savepoint(allAttempts);
    const attempts = new Set<Attempt>();

    async function run(context?: { signal?: AbortSignal }): Promise<unknown> {
      const unwanted = abortReason(msg[SCOPE]);
      if (unwanted) return new NotAFailure(unwanted);

      // A policy that calls again does not want the calls that have ended, or that it has aborted.
      for (const earlier of attempts) {
        if (!earlier.result && !earlier.scope.reason) continue;
        earlier.savepoint.end(false);
        attempts.delete(earlier);
      }

      // Each attempt counts from the same start, so that it gives its outputs the same ids.
      const attempt = start.copy();
      const savepoint = new Savepoint(allAttempts, failedAttempts);
      const copy = savepoint.enter(msg, attempt);
      const scope = scopeOf(copy);
      const own: Attempt = { scope, savepoint };
      attempts.add(own);
      scope.hasTimeLimit = !!context?.signal;
      const startedAt = performance.now();
      const faultsBefore = recentFaults.get(rules);
      const work = new Promise<MutableMsg>((resolve) => resolve(call(copy)));

      function succeeded(): void {
        if (scope.reason) return;
        lastCall = { natsFault: undefined };
        // A call that began before a fault does not show that the fault is over.
        if (recentFaults.get(rules) === faultsBefore) recentFaults.delete(rules);
      }

      function failed(natsFault: NatsFault | undefined): void {
        if (scope.reason) return;
        lastCall = { natsFault };
        if (!natsFault) return;
        const faults = [natsFault, ...recentFaults.get(rules) ?? []];
        // The oldest stays, because it may be the one that has opened the breaker.
        if (faults.length > MAX_RECENT_FAULTS) faults.splice(-2, 1);
        recentFaults.set(rules, faults);
      }

      function giveUp(): void {
        failed(natsFaultIn(scope, performance.now() - startedAt));
        abandon(scope, context!.signal!.reason, work);
      }

      context?.signal?.addEventListener("abort", giveUp);
      try {
        const done = await work;
        succeeded();
        finished = attempt;
        return own.result = scope.reason ? done : leave(done, msg);
      } catch (error) {
        failed(natsFaultOf(error));
        if (error instanceof Dropped) return own.result = new NotAFailure(error);
        savepoint.end(false);
        attempts.delete(own);
        if (isVerdict(error)) return new NotAFailure(error);
        throw error;
      } finally {
        context?.signal?.removeEventListener("abort", giveUp);
      }
    }

    let result;
    try {
      result = await rules.execute(run);
      winnerOf(attempts, result)?.savepoint.end(true);
    } catch (error) {
      throw withNatsFault(error, lastCall ? lastCall.natsFault : faultBehindRefusal(rules));
    } finally {
      allAttempts.end(true);
    }
    if (result instanceof NotAFailure) throw result.error;
    // A fallback gives a result though the step has run in part, or not at all.
    if (finished) stepPath.catchUpWith(finished);
    else passOver(step as unknown as Step, stepPath);
    return result;
  });
}
