import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { then } from "../../internal/async/then.ts";
import type { Connection } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireMethods, requireOptions, requireThat } from "../../internal/options.ts";
import {
  type HeaderRecord,
  headersFor,
  type HeadersOption,
} from "../../internal/outgoing_headers.ts";
import { runnerOf } from "../../internal/runner_facts.ts";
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
  /** Headers for this send only, and never for a reply. They replace any of the same name. */
  headers?: HeaderRecord;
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
export function publish<T, R extends string | PromiseLike<string>, C = unknown>(
  nc: Pick<Connection, "publish">,
  subject: Callback<T, R, C>,
  options?: PublishStepOptions,
): Keeps<T, R, C>;
/** Forwards the message with headers that are made from it. */
export function publish<
  T,
  H extends HeaderRecord | PromiseLike<HeaderRecord>,
  R extends string | PromiseLike<string> = string,
  C = unknown,
>(
  nc: Pick<Connection, "publish">,
  subject: string | Callback<T, R, C> | undefined,
  options: Omit<PublishStepOptions, "headers"> & { headers: Callback<T, H, C> },
): Keeps<T, R | H, C>;
export function publish(
  nc: Pick<Connection, "publish">,
  subject: string | Callback<unknown, unknown> = (_, msg) => msg.subject,
  options: Omit<PublishStepOptions, "headers"> & {
    headers?: HeadersOption<never, never, unknown>;
  } = {},
): Step {
  requireMethods("publish: nc", nc, "publish");
  requireOptions("publish", options, ["allowSameSubject", "headers"]);
  const { allowSameSubject = false } = options;
  requireThat(
    typeof allowSameSubject === "boolean",
    "publish: allowSameSubject",
    "true or false",
    allowSameSubject,
  );
  const target = subjectOf("publish", subject);
  const headersOf = headersFor("publish", options.headers);

  function send(msg: MutableMsg, to: string, headers: MsgHdrs | undefined): MutableMsg {
    throwIfAborted(msg[SCOPE]);
    const { source } = scopeOf(msg);
    // Only what came through a subscription can loop; an item of `run` may name its destination.
    if (to === source?.subject && "sid" in source && !allowSameSubject) {
      throw new Rejected(
        508,
        `the message came from ${show(to)}; to send it back there, set allowSameSubject`,
      );
    }
    try {
      nc.publish(to, msg.data, { headers });
    } catch (error) {
      throw sendError(error);
    }
    runnerOf(msg)?.noteSend?.(nc, to);
    return msg;
  }

  return defineStep(
    "publish",
    (msg) =>
      then(target.of(msg), (to) => then(headersOf(msg), (headers) => send(msg, to, headers))),
    { detail: target.detail, nc },
  );
}
