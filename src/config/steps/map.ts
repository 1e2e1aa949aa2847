import { Rejected } from "../../core/errors.ts";
import type { Step } from "../../core/run_steps.ts";
import { map } from "../../steps/values/map.ts";
import { setExact } from "../big_integers/digits.ts";
import type { Evaluator } from "../expressions/evaluator.ts";

/** The `map` step of a file. An expression that matches nothing refuses the message. */
export function mapStep(evaluate: Evaluator): Step {
  return map(async (_, msg) => {
    const value = await evaluate(msg);
    if (value === undefined) {
      throw new Rejected(400, "the expression gave nothing; a field that it names may be missing");
    }
    setExact(msg, value, evaluate.hasBigIntegers);
    return msg.value;
  });
}
