import type { Step } from "../../core/run_steps.ts";
import { infoOf } from "../define_step.ts";
import { type DedupeUse, deeper, type StepPath } from "./step_path.ts";

/** What a step may store, as far as that shows without running it. */
export interface StaticOutputs {
  /** The fixed subjects of the `persist` steps in it. */
  subjects: string[];
  /** Whether it may store to other subjects too, or changes the count of forks. */
  opaque: boolean;
  /** The `dedupe` steps in it. */
  dedupes: DedupeUse[];
  /** Those of them that run on a part or a copy of the message, and not on the message itself. */
  forkedDedupes: DedupeUse[];
}

/** Looks through the step and all that is inside it. */
export function staticOutputsOf(step: unknown): StaticOutputs {
  const { stores, opaque, forks, dedupes: identity, children = [] } = infoOf(step as Step);
  const inside = children.map((child) => staticOutputsOf(child.step));
  const dedupes = deeper(inside.flatMap(({ dedupes }) => dedupes), forks === "parts" ? 1 : 0);
  return {
    subjects: [...stores ? [stores] : [], ...inside.flatMap(({ subjects }) => subjects)],
    opaque: !!opaque || !!forks || inside.some(({ opaque }) => opaque),
    dedupes: identity ? [{ identity, depth: 0 }, ...dedupes] : dedupes,
    forkedDedupes: forks ? dedupes : inside.flatMap(({ forkedDedupes }) => forkedDedupes),
  };
}

/**
 * Counts the step at `stepPath` as though it had run, so that later steps get their usual numbers.
 */
export function passOver(step: Step, stepPath: StepPath): void {
  const { pass, children = [] } = infoOf(step);
  if (pass) pass(stepPath);
  else for (const child of children) passOver(child.step, stepPath);
}
