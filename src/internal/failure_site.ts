/** What is known of where a failure happened, beyond the step's name that `failedStep` gives. */

import { Dropped } from "../core/errors.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { isThenable } from "../core/run_steps.ts";
import { rootOf, type Scope } from "../core/scope.ts";
import type { FailureSite, RunFacts } from "./runner_facts.ts";

/** The record of this failure in the scope's run, to read or to add to. One error may fail many runs. */
export function failureSite(error: unknown, scope: Scope | undefined): FailureSite {
  if (Object(error) !== error || !scope) return {};
  // A pipeline that a step has run on `msg.source` has a scope of its own, but fails the same run.
  const { runnerScope } = (scope.source ?? {}) as { runnerScope?: Scope };
  const facts: RunFacts = runnerScope ?? rootOf(scope);
  const sites = facts.failureSites ??= new WeakMap();
  if (!sites.has(error as object)) sites.set(error as object, {});
  return sites.get(error as object)!;
}

/** The same step, which first tells `note` of what it throws or rejects with. */
export function noting<R>(
  step: (msg: MutableMsg) => R,
  note: (site: FailureSite, error: unknown) => void,
): (msg: MutableMsg) => R {
  function fail(error: unknown, msg: MutableMsg): never {
    if (!(error instanceof Dropped)) note(failureSite(error, scopeOf(msg)), error);
    throw error;
  }
  return (msg) => {
    try {
      const result = step(msg);
      if (!isThenable(result)) return result;
      return Promise.resolve(result).catch((error) => fail(error, msg)) as R;
    } catch (error) {
      fail(error, msg);
    }
  };
}
