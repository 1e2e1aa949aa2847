import type { Step } from "../core/run_steps.ts";
import { type Child, infoOf } from "../internal/define_step.ts";
import { requireFunction } from "../internal/options.ts";

/** A step and the steps inside it. */
export interface Outline {
  /** The name of its function. */
  readonly name: string;
  /** Its step path: `"2.1"` is the first step inside the second, and `""` is the pipeline itself. */
  readonly path: string;
  /** Its route, its branch or its task's name. */
  readonly label: string | undefined;
  /** A few words on its settings, such as `3 attempts`. */
  readonly detail: string | undefined;
  /** The labels of the tasks that it waits for. */
  readonly needs: readonly string[];
  /** How its children run: in order, one of them, side by side, or the only one. */
  readonly flow: "sequence" | "choice" | "parallel" | "wrap" | undefined;
  /** The steps inside it. */
  readonly children: readonly Outline[];
}

/**
 * Describes a pipeline as a tree of plain data, for a drawing of your own.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { outline } from "@msgpipe/msgpipe/observe";
 * import { json, retry } from "@msgpipe/msgpipe/steps";
 *
 * console.log(outline(new Pipeline(retry(json()))).children[0].detail); // 3 attempts
 * ```
 */
export function outline(pipeline: (msg: never) => unknown): Outline {
  requireFunction("the pipeline", pipeline);
  return describe({ step: pipeline as Step }, "");
}

function describe({ step, label, needs = [] }: Child, path: string): Outline {
  const { detail, flow, children = [] } = infoOf(step);
  return {
    name: step.name || "step",
    path,
    label,
    detail: detail || undefined,
    needs: [...needs],
    flow,
    children: children.map((child, i) => describe(child, path ? `${path}.${i + 1}` : `${i + 1}`)),
  };
}
