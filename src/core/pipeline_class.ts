/** What a pipeline does when it runs. `pipeline.ts` has its public names and types. */

import { isFromStep, type StepsResult, withInput } from "./callers.ts";
import type { Incoming } from "./client_types.ts";
import { MutableMsg, scopeOf } from "./mutable_msg.ts";
import { runSteps, type Step } from "./run_steps.ts";
import { rootOf } from "./scope.ts";
import { ENTRY } from "./state.ts";

/**
 * Makes the two classes. An instance is a function, and calling it is the only way in: `transform`,
 * an outer pipeline, a runner and `observe` all do that.
 */
export function pipelineClass(name: string, sync: boolean): unknown {
  class Steps {
    declare steps: readonly Step[];

    constructor(...steps: Step[]) {
      steps.forEach((step, index) => {
        if (typeof step !== "function") {
          throw new TypeError(`step ${index + 1} must be a function, not ${typeof step}`);
        }
      });
      const pipeline = (msg: Incoming): StepsResult => {
        // A step may cache the result of a pipeline that it runs, so that result keeps a snapshot
        // of its input. A pipeline that is itself the step needs none.
        const copy = new MutableMsg(msg);
        const input = copy[ENTRY]?.step !== pipeline && isFromStep(msg) && new MutableMsg(msg);
        if (input && copy[ENTRY]) copy[ENTRY].transformed = true;
        rootOf(scopeOf(copy)).pipeline ??= steps;
        const outcome = runSteps(steps, copy, sync);
        return input ? withInput(outcome, input) : outcome;
      };
      // The constructor returns that function in place of `this`, with the class's methods.
      return Object.defineProperties(Object.setPrototypeOf(pipeline, new.target.prototype), {
        name: { value: name },
        steps: { value: Object.freeze([...steps]), configurable: true },
      });
    }

    transform(this: (msg: Incoming) => StepsResult, msg: Incoming): unknown {
      try {
        const value = withInput(this(msg));
        return sync ? { isError: false, value } : Promise.resolve(value);
      } catch (error) {
        return sync ? { isError: true, error } : Promise.reject(error);
      }
    }

    pipe(step: Step): Steps {
      return new Steps(...this.steps, step);
    }
  }
  Object.setPrototypeOf(Steps.prototype, Function.prototype);
  return Steps;
}
