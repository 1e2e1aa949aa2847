/** The `switch` step, and what runs the steps of an `onError`. */

import { Dropped, Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { Pipeline } from "../../core/pipeline.ts";
import { failedStep, noteFailedStep, type Step } from "../../core/run_steps.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { reworded } from "../../internal/error_reply.ts";
import { showMade } from "../../internal/headers.ts";
import { branching } from "../../internal/step_path/branching.ts";
import { messageOf } from "../../internal/text/show.ts";
import { matchKey, refuseRounded } from "../fields/condition.ts";
import type { Field } from "../fields/field.ts";
import { allowingUnreadable } from "../fields/value.ts";

/** A step as the factories take it. */
export type Runnable = (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>;

/** Runs the step of the case that the field equals. With none, it refuses as `route` does. */
export function switchOn(field: Field, cases: [string, Runnable][], otherwise?: Runnable): Step {
  const places = new Map<unknown, number>(cases.map(([label], index) => [matchKey(label), index]));
  const children = cases.map(([label, step]) => ({ label, step }));
  if (otherwise) children.push({ label: "otherwise", step: otherwise });
  const { take, info } = branching(children.map(({ step }) => step));
  return defineWrapper(
    "switch",
    { ...info, flow: "choice", detail: field.name },
    children,
    (calls) => (msg) => {
      const found = field.get(msg);
      const index = places.get(matchKey(found)) ?? cases.length;
      if (index === cases.length) refuseRounded(found, field.name, places);
      if (calls[index]) return take(msg, index, calls[index]);
      throw new Rejected(404, `no case for ${field.name}, which is ${showMade(found, msg)}`);
    },
  );
}

/** Runs the steps of an `onError`, with the failure's text as `$context.error`. */
export function recovery(
  steps: Runnable,
): (error: unknown, msg: MutableMsg) => ReturnType<Runnable> {
  return (error, msg) => {
    msg.context.error = messageOf(error);
    return allowingUnreadable(msg, steps);
  };
}

/** Runs steps on a part that has failed. If they drop it, the other parts go on. */
export function handler(steps: Runnable): (error: unknown, part: MutableMsg) => Promise<void> {
  const run = recovery(new Pipeline(steps));
  return async (error, part) => {
    try {
      await run(error, part);
    } catch (thrown) {
      if (thrown instanceof Dropped) return;
      if (!(thrown instanceof Rejected)) throw thrown;
      const both = `${thrown.message} (in onError, after ${messageOf(error)})`;
      throw noteFailedStep(reworded(thrown, both), failedStep(thrown)!);
    }
  };
}
