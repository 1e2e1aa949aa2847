import { Rejected } from "../../core/errors.ts";
import type { Step } from "../../core/run_steps.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { then } from "../../internal/async/then.ts";
import type { Connection } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { forwardHeaders } from "../../internal/headers.ts";
import { requireMethods, requireOptions, requireThat } from "../../internal/options.ts";
import { sendError } from "../../internal/send_error.ts";
import type { Callback, Keeps, Passthrough } from "../../internal/step_types.ts";
import { subjectOf } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";

/** Options for {@linkcode publish}. */
export interface PublishStepOptions {
  /**
   * Lets a message go to the subject that it came from, which may loop for ever.
   * @default false
   */
  allowSameSubject?: boolean;
}

/**
 * Forwards the message over core NATS, to `subject` or else to `msg.subject`. Nothing confirms
 * that it arrived: before an ack, use `persist`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, publish } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 *
 * const audited = (nc: NatsConnection) => new Pipeline(json(), publish(nc, "audit.orders"));
 * ```
 */
export function publish(
  nc: Pick<Connection, "publish">,
  subject?: string,
  options?: PublishStepOptions,
): Passthrough;
/** Forwards the message to the subject that `subject` returns. */
export function publish<T, R extends string | PromiseLike<string>>(
  nc: Pick<Connection, "publish">,
  subject: Callback<T, R>,
  options?: PublishStepOptions,
): Keeps<T, R>;
export function publish(
  nc: Pick<Connection, "publish">,
  subject: string | Callback<unknown, unknown> = (_, msg) => msg.subject,
  options: PublishStepOptions = {},
): Step {
  requireMethods("publish: nc", nc, "publish");
  requireOptions("publish", options, ["allowSameSubject"]);
  const { allowSameSubject = false } = options;
  requireThat(
    typeof allowSameSubject === "boolean",
    "publish: allowSameSubject",
    "true or false",
    allowSameSubject,
  );
  const target = subjectOf("publish", subject);

  return defineStep("publish", (msg) =>
    then(target.of(msg), (to) => {
      throwIfAborted(msg[SCOPE]);
      const { source } = msg;
      // Only what came through a subscription can loop; an item of `run` may name its destination.
      if (to === source?.subject && "sid" in source && !allowSameSubject) {
        throw new Rejected(
          508,
          `the message came from ${show(to)}; to send it back there, set allowSameSubject`,
        );
      }
      try {
        nc.publish(to, msg.data, { headers: forwardHeaders(msg) });
      } catch (error) {
        throw sendError(error);
      }
      return msg;
    }), { detail: target.detail });
}
