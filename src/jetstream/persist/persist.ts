import { MsgHdrsImpl } from "@nats-io/nats-core";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Step } from "../../core/run_steps.ts";
import { throwIfAborted } from "../../core/scope.ts";
import type { Connection } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { forwardHeaders, readHeader } from "../../internal/headers.ts";
import { isExactNumber } from "../../internal/numbers.ts";
import {
  requireDelay,
  requireFunction,
  requireMethods,
  requireOptions,
} from "../../internal/options.ts";
import { placeOf } from "../../internal/place.ts";
import type { AsyncPassthrough, Callback } from "../../internal/step_types.ts";
import { subjectOf } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import type { JetStreamOptions } from "../manager.ts";
import { confirmerOf, sendingOf } from "./confirmer.ts";
import { outputId } from "./output_id.ts";

/** Options for {@linkcode persist}. */
export interface PersistOptions<T = unknown> {
  /** The `Nats-Msg-Id` to send. By default a message from a stream gets one that is derived. */
  id?: Callback<T, string | number | PromiseLike<string | number>>;
  /**
   * How long the stream has to confirm, in milliseconds.
   * @default 5000
   */
  timeoutMs?: number;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/**
 * A step that stores the message in the stream of `subject`, and resolves once that is confirmed.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { persist } from "@msgpipe/msgpipe/jetstream";
 *
 * const saving = (nc: NatsConnection) => new Pipeline(json(), persist(nc, "orders.priced"));
 * ```
 */
export function persist(
  nc: Connection,
  subject: string,
  options?: Omit<PersistOptions, "id"> & { id?: undefined },
): AsyncPassthrough;
/** The same, with a subject or an id made from the message. */
export function persist<T>(
  nc: Connection,
  subject: string | Callback<T, string | PromiseLike<string>>,
  options?: PersistOptions<T>,
): (msg: MutableMsg<T>) => Promise<MutableMsg<T>>;
export function persist(
  nc: Connection,
  subject: string | Callback<unknown, unknown>,
  options: PersistOptions = {},
): Step {
  requireMethods("persist: nc", nc, "publish", "subscribe");
  requireOptions("persist", options, ["id", "timeoutMs", "jetstream"]);
  const { id, jetstream } = options;
  const settings = { ...jetstream, timeout: options.timeoutMs ?? jetstream?.timeout };
  if (settings.timeout !== undefined) requireDelay("persist: timeoutMs", settings.timeout);
  if (id !== undefined) requireFunction("persist: id", id);
  const target = subjectOf("persist", subject);
  const confirmer = confirmerOf(nc);

  return defineStep("persist", async (msg) => {
    const made = target.of(msg);
    const to = typeof made === "string" ? made : await made;
    const scope = scopeOf(msg);
    throwIfAborted(scope);
    const { data } = msg;
    let headers = forwardHeaders(msg);
    // An id that a step has set stands, unless the option gives another.
    const msgId = id ? checkId(await id(msg.value, msg)) : readHeader(headers, "Nats-Msg-Id") ||
      outputId(to, { scope, place: placeOf(msg), data, headers });
    if (msgId) (headers ??= new MsgHdrsImpl()).headers.set("Nats-Msg-Id", [msgId]);
    await confirmer.send(to, data, headers, sendingOf(scope, settings));
    return msg;
  }, { detail: target.detail });
}

function checkId(id: unknown): string {
  if (isExactNumber(id)) return `${id}`;
  // Peers trim a header's value, which would make two ids one.
  if (typeof id === "string" && /^\S(?:[^\r\n]*\S)?$/.test(id)) return id;
  throw new Rejected(
    400,
    `an id must be a number below 2^53, or text on one line with no space at its ends, not ${
      show(id)
    }`,
  );
}
