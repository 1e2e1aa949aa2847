/** Finds the steps that read the value where no step can have decoded one. */

import type { Step } from "../../core/run_steps.ts";
import { infoOf } from "../../internal/define_step.ts";
import type { Mistake } from "./mistakes.ts";
import type { Node } from "./tree.ts";

/** What one step of a file does with the value. */
interface Usage {
  node: Node;
  needs?: boolean;
  /** Whether there is a value after the step. Left out if the step does not change that. */
  leaves?: boolean;
  /** Whether the steps inside it get values of their own, as the parts of `each` do. */
  splits?: boolean;
}

/** The built-in steps whose use of the value does not depend on their options. */
const FIXED: Record<string, Omit<Usage, "node">> = {
  json: { leaves: true },
  text: { leaves: true },
  decode: { leaves: true },
  map: { leaves: true },
  gzip: { leaves: false },
  gunzip: { leaves: false },
  encrypt: { leaves: false },
  decrypt: { leaves: false },
  encode: { needs: true },
  validate: { needs: true },
};

/** Takes notes while the steps are read, and then follows the value through them. */
export class ValueFlow {
  readonly #usages = new Map<Step, Usage>();
  /** The steps that are being read, with the innermost last. */
  readonly #open: Usage[] = [];

  /** Reads one step. The notes that are taken meanwhile are about that step. */
  async track<S extends Step | undefined>(node: Node, read: () => S | Promise<S>): Promise<S> {
    this.#open.push({ node });
    const step = await read();
    const usage = this.#open.pop()!;
    // A `use` gives a step that was noted where it is written.
    if (step && !this.#usages.has(step)) {
      this.#usages.set(
        step,
        usage.leaves === undefined ? { ...FIXED[step.name], ...usage } : usage,
      );
    }
    return step;
  }

  needsValue(): void {
    this.note({ needs: true });
  }

  note(facts: Omit<Usage, "node">): void {
    Object.assign(this.#open.at(-1) ?? {}, facts);
  }

  /** The warnings for a message that comes to `pipeline` with nothing decoded. */
  warningsFor(pipeline: Step): Mistake[] {
    const unfed = new Set<Node>();

    /** Returns whether there may be a value after the step. */
    const follow = (step: Step, hasValue: boolean): boolean => {
      const { node, needs, leaves, splits } = this.#usages.get(step) ?? {};
      if (needs && !hasValue) {
        unfed.add(node!);
        // One warning is enough for the steps that follow it.
        hasValue = true;
      }
      if (leaves !== undefined) return leaves;
      const { flow, children = [] } = infoOf(step);
      if (flow === "sequence") {
        return children.reduce((has, { step }) => follow(step, has), hasValue);
      }
      const after = children.map(({ step }) => follow(step, hasValue || !!splits));
      if (splits || flow === "parallel" || !after.length) return hasValue;
      return after.includes(true) || (flow === "choice" && hasValue);
    };

    follow(pipeline, false);
    const message = "reads the value, but no step has decoded one; put json, text or decode first";
    return [...unfed].map(({ line, path }) => ({ line, path, message }));
  }
}
