import { defineStep } from "../core/define_step.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { requireFunction } from "../core/options.ts";
import { then } from "../core/then.ts";
import type { Callback } from "../core/types.ts";

/** A step that calls `fn` and acts on its result, with no promise unless `fn` returns one. */
export function callbackStep<S>(
  name: string,
  fn: Callback<never, unknown>,
  act: (result: unknown, msg: MutableMsg) => void,
): S {
  requireFunction(`${name}: the callback`, fn);
  return defineStep(
    name,
    (msg) =>
      then((fn as Callback<unknown, unknown>)(msg.value, msg), (result) => {
        act(result, msg);
        return msg;
      }),
    { detail: fn.name },
  );
}
