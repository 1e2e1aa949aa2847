import type { Step } from "../../core/run_steps.ts";
import { infoOf } from "../../internal/define_step.ts";

/** The `rateLimit` steps that lead up to `limit` in the pipeline, with no other step in between. */
export function limitsDirectlyBefore(pipeline: Step, limit: Step): Set<Step> {
  const found = new Set<Step>();

  /** `row` holds the limits directly before the step. Returns those directly before the next. */
  function visit(step: Step, row: Step[]): Step[] {
    if (step === limit) row.forEach((earlier) => found.add(earlier));
    const { isRateLimit, flow, forks, children = [] } = infoOf(step);
    if (isRateLimit) return [...row, step];
    if (flow === "sequence" || (flow === "wrap" && forks !== "parts")) {
      return children.reduce((row, child) => visit(child.step, row), row);
    }
    // Other branches or parts may work beside this one. Of a choice, only one runs.
    const after = children.flatMap((child) => visit(child.step, flow === "choice" ? row : []));
    return flow === "choice" ? [...new Set(after)] : [];
  }

  visit(pipeline, []);
  return found;
}
