import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { StepInfo } from "../define_step.ts";
import { staticOutputsOf } from "./static_outputs.ts";
import { deeper, type StepPath, stepPathOf } from "./step_path.ts";

/**
 * How a step gives each of its children a labelled step path: `each`, `broadcast`, `gather`,
 * `recover`.
 */
export interface Forking {
  /**
   * Call it once for each run. Its result makes the step path of a label, for the step at `index`.
   */
  fork(msg: MutableMsg): (label: string, index?: number) => StepPath;
  /** To add to the step's info. */
  info: Pick<StepInfo, "forks" | "pass">;
}

/** Prepares a step that runs `steps` on parts, or on copies, of its message. */
export function forking(forks: "parts" | "copies", steps: readonly unknown[]): Forking {
  const levels = forks === "parts" ? 1 : 0;
  const dedupesOf = steps.map((step) => deeper(staticOutputsOf(step).dedupes, levels));
  const dedupes = dedupesOf.flat();

  function pass(stepPath: StepPath): (label: string, index?: number) => StepPath {
    // The first fork of a step path has no prefix, and the later ones have `f2`, `f3` and so on.
    const prefix = ++stepPath.forks > 1 ? `f${stepPath.forks}` : "";
    const before = stepPath.passDedupes(pass, dedupes);
    // Later steps may change the step path while a child that was given up on is still starting.
    const base = stepPath.child(prefix);
    return (label, index = 0) => {
      const child = base.child(label);
      child.depth += levels;
      child.earlierDedupes = dedupes.length === 0
        ? before
        : [...before, ...deeper(dedupesOf.slice(0, index).flat(), stepPath.depth)];
      return child;
    };
  }
  return { fork: (msg) => pass(stepPathOf(msg)), info: { forks, pass } };
}
