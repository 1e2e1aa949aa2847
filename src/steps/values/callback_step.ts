import type { MutableMsg } from "../../core/mutable_msg.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep, type StepInfo } from "../../internal/define_step.ts";
import { noting } from "../../internal/failure_site.ts";
import { requireFunction } from "../../internal/options.ts";
import type { Callback } from "../../internal/step_types.ts";

/** Whether it is plain data. On Node, looking up `then` on the result of a spread is far slower. */
function isRecord(value: unknown): boolean {
  return !!value && Object.getPrototypeOf(value) === Object.prototype &&
    !Object.hasOwn(value, "then");
}

/** A step that calls `fn` and acts on its result, with no promise unless `fn` returns one. */
export function callbackStep<S>(
  name: string,
  fn: Callback<never, unknown, never>,
  act: (result: unknown, msg: MutableMsg) => void,
  info?: StepInfo,
): S {
  requireFunction(`${name}: the callback`, fn);
  const step = (msg: MutableMsg) => {
    const result = (fn as Callback<unknown, unknown>)(msg.value, msg);
    if (!isRecord(result)) return then(result, (result) => (act(result, msg), msg));
    act(result, msg);
    return msg;
  };
  return defineStep(
    name,
    fn.name ? noting(step, (site) => site.callback ??= fn.name) : step,
    { detail: fn.name, ...info },
  );
}
