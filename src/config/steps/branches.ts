/** Branches that code would take in a callback: by a field, and after a failure. */

import { Dropped, Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { Pipeline } from "../../core/pipeline.ts";
import type { Step } from "../../core/run_steps.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { branching } from "../../internal/place/branching.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { matchKey } from "../fields/condition.ts";
import type { Field } from "../fields/field.ts";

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
      if (calls[index]) return take(msg, index, calls[index]);
      throw new Rejected(404, `no case for ${field.name}, which is ${show(found)}`);
    },
  );
}

/** The message, with the failure's text as `$context.error`. */
export function withError(error: unknown, msg: MutableMsg): MutableMsg {
  msg.context.error = messageOf(error);
  return msg;
}

/** Runs steps on a part that has failed. If they drop it, that is the end of the part alone. */
export function handler(steps: Runnable): (error: unknown, part: MutableMsg) => Promise<unknown> {
  const pipeline = new Pipeline(steps);
  return (error, part) =>
    pipeline.transform(withError(error, part)).catch((thrown) => {
      if (!(thrown instanceof Dropped)) throw thrown;
    });
}
