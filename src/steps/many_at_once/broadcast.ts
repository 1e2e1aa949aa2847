import type { Incoming } from "../../core/client_types.ts";
import { Dropped } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { SameValue } from "../../core/step_flow.ts";
import type { PipelineFn } from "../../core/types.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { requireThat } from "../../internal/options.ts";
import { forking } from "../../internal/step_path/forking.ts";
import { enter } from "../../internal/step_path/nesting.ts";
import type { Inner } from "../../internal/step_types.ts";
import { worstOf } from "../failure/failures.ts";

/**
 * Gives each step its own copy of the message, waits for them all, and passes the message on as it
 * was. A dropped branch is no failure.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { broadcast, json, maxBytes, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json(), broadcast(tap((value) => console.log(value)), maxBytes(1024)));
 * ```
 */
export function broadcast<T, C = unknown, Given = unknown>(
  ...steps: PipelineFn<Inner<T, C, Given>, Incoming>[]
): (msg: MutableMsg<T, C> & Given) => Promise<MutableMsg<T> & SameValue> {
  requireThat(steps.length, "broadcast: the number of steps", "1 or more", steps.length);
  const children = steps.map((step, index) => ({ step, label: `${index + 1}` }));
  const { fork, info } = forking("copies", steps);
  return defineWrapper(
    "broadcast",
    { ...info, flow: "parallel" },
    children,
    (calls) => async (msg) => {
      const pathFor = fork(msg);
      const outcomes = await Promise.allSettled(
        calls.map(async (call, index) => await call(enter(msg, pathFor(`b${index + 1}`, index)))),
      );
      const errors = outcomes.flatMap((outcome) =>
        outcome.status === "rejected" && !(outcome.reason instanceof Dropped)
          ? [outcome.reason]
          : []
      );
      if (errors.length) throw worstOf(errors);
      return msg;
    },
  );
}
