import { defineWrapper, enter, leave } from "../core/define_step.ts";
import { Dropped } from "../core/errors.ts";
import { type MutableMsg, SCOPE } from "../core/mutable_msg.ts";
import { requireFunction } from "../core/options.ts";
import { abortReason } from "../core/scope.ts";
import { attempt } from "../core/then.ts";
import type { Incoming, Outcome } from "../core/types.ts";

/**
 * Gives a failure of the step to `handler`, with the message as it was before the step. What the
 * handler returns goes on. `Dropped` is no failure, and passes.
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
>(
  step: (msg: MutableMsg<T>) => A,
  handler: (error: unknown, msg: MutableMsg<T>) => B,
): (msg: MutableMsg<T>) => Outcome<NoInfer<A | B>> {
  requireFunction("recover: handler", handler);
  return defineWrapper(
    "recover",
    { flow: "wrap", detail: handler.name },
    [{ step }],
    ([call]) => (msg) =>
      // The label keeps what the step persists apart from what the handler does.
      attempt<MutableMsg, unknown>(
        () => call(enter(msg, "t")),
        (result) => leave(result, msg),
        (error) => {
          if (error instanceof Dropped || abortReason(msg[SCOPE])) throw error;
          return handler(error, msg as MutableMsg<T>);
        },
      ),
  );
}
