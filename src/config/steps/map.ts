import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { callbackStep } from "../../steps/values/callback_step.ts";
import { setExact } from "../big_integers/digits.ts";
import type { Evaluator } from "../expressions/evaluator.ts";

/** The `map` step of a file. An expression that matches nothing refuses the message. */
export function mapStep(evaluate: Evaluator): Step {
  return callbackStep("map", (_: unknown, msg: MutableMsg) => evaluate(msg), (value, msg) => {
    if (value === undefined) {
      throw new Rejected(400, "the expression gave nothing; a field that it names may be missing");
    }
    setExact(msg, value, evaluate.hasBigIntegers);
  });
}
