import type { Incoming } from "../../core/client_types.ts";
import { Dropped, Postponed } from "../../core/errors.ts";
import { MutableMsg } from "../../core/mutable_msg.ts";
import { SCOPE } from "../../core/state.ts";
import type { ValueOf } from "../../core/types.ts";
import { abortReason } from "../../internal/async/abort.ts";
import { attempt, then } from "../../internal/async/then.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { requireFunction } from "../../internal/options.ts";
import { forking } from "../../internal/step_path/forking.ts";
import { enter, leave } from "../../internal/step_path/nesting.ts";
import type { StepPath } from "../../internal/step_path/step_path.ts";
import type { Inner, Joined } from "../../internal/step_types.ts";
import { Savepoint, savepointOf } from "../../internal/transaction/savepoint.ts";

/**
 * Gives a failure of the step to `handler`, with the message as it was before the step. What the
 * handler returns goes on. `Dropped` and `Postponed` are no failures, and pass.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, recover } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(recover(json(), (_error, msg) => {
 *   msg.value = {};
 *   return msg;
 * }));
 * ```
 */
export function recover<
  T,
  A extends Incoming | Promise<Incoming>,
  B extends Incoming | Promise<Incoming>,
  C = unknown,
  Given = unknown,
>(
  step: (msg: Inner<T, C, Given>) => A,
  handler: (error: unknown, msg: Inner<T, C, Given>) => B,
): (msg: MutableMsg<T, C> & Given) => Joined<T & ValueOf<Given>, A | B> {
  requireFunction("recover: handler", handler);

  function handle(error: unknown, msg: MutableMsg, stepPath: StepPath): unknown {
    if (error instanceof Dropped || error instanceof Postponed || abortReason(msg[SCOPE])) {
      throw error;
    }
    const copy = enter(msg, stepPath);
    const scope = copy[SCOPE];
    return then(handler(error, copy as Inner<T, C, Given>), (result) => {
      if (result instanceof MutableMsg && result[SCOPE] === scope) return leave(result, msg);
      // An unrelated message is given the context of the one before it.
      msg.context = copy.context;
      return result;
    });
  }

  const { fork, info: forkInfo } = forking("copies", [step]);
  const info = { ...forkInfo, flow: "wrap", detail: handler.name } as const;
  return defineWrapper("recover", info, [{ step }], ([call]) => (msg) => {
    // The labels keep what the step, the handler and later steps persist apart.
    const pathFor = fork(msg);
    const savepoint = new Savepoint(savepointOf(msg));
    return attempt<MutableMsg, unknown>(
      () => call(savepoint.enter(msg, pathFor("t"))),
      (result) => {
        savepoint.end(true);
        return leave(result, msg);
      },
      (error) => {
        savepoint.endAfter(error);
        return handle(error, msg, pathFor("c"));
      },
    );
  });
}
