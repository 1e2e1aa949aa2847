import type { Incoming } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import type { SameValue } from "../../core/step_flow.ts";
import type { ValueOf } from "../../core/types.ts";
import { then } from "../../internal/async/then.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { requireFunction } from "../../internal/options.ts";
import { branching } from "../../internal/step_path/branching.ts";
import type { Callback, Inner, Joined, Later } from "../../internal/step_types.ts";

/**
 * Runs `step` if `fn` returns true. Other messages go to `otherwise`, or pass as they are.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, setHeader, when } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(
 *   json<{ qty: number }>(),
 *   when((order) => order.qty > 99, setHeader("Bulk", "true")),
 * );
 * ```
 */
export function when<
  T,
  R,
  A extends Incoming | Promise<Incoming>,
  B extends Incoming | Promise<Incoming> = MutableMsg<T> & SameValue,
  C = unknown,
  Given = unknown,
>(
  fn: (value: T & ValueOf<Given>, msg: Inner<T, C, Given>) => R,
  step: (msg: Inner<T, C, Given>) => A,
  otherwise?: (msg: Inner<T, C, Given>) => B,
): (msg: MutableMsg<T, C> & Given) => Joined<T & ValueOf<Given>, Later<R, Awaited<A | B>> | A | B> {
  requireFunction("when: the condition", fn);
  const children: { label: string; step: unknown }[] = [{ label: "then", step }];
  if (otherwise !== undefined) children.push({ label: "otherwise", step: otherwise });
  const { take, info } = branching(children.map(({ step }) => step));
  return defineWrapper(
    "when",
    { ...info, flow: "choice", detail: fn.name },
    children,
    ([yes, no]) => (msg) =>
      then((fn as Callback<unknown, R>)(msg.value, msg), (holds) => {
        throwIfAborted(msg[SCOPE]);
        return holds ? take(msg, 0, yes) : take(msg, 1, no);
      }),
  );
}
