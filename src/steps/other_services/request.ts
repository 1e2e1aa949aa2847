import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { Incoming, RequestOptions } from "../../core/client_types.ts";
import { Dropped, Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import { defineStep } from "../../internal/define_step.ts";
import { errorReply, rejectedWith } from "../../internal/error_reply.ts";
import {
  CHUNK_HEADER,
  CONTROL_HEADER,
  deleteHeader,
  deleteHeaders,
  DROPPED_HEADER,
  headerIn,
  readHeader,
} from "../../internal/headers.ts";
import { requireDelay, requireMethods, requireOptions } from "../../internal/options.ts";
import { headersFor, type HeadersOption } from "../../internal/outgoing_headers.ts";
import { runnerOf } from "../../internal/runner_facts.ts";
import { noReply, sendError } from "../../internal/send_error.ts";
import type { Callback } from "../../internal/step_types.ts";
import { subjectOf } from "../../internal/subjects.ts";

/** Options for {@linkcode request}. */
export interface RequestStepOptions<T = unknown, C = unknown> {
  /**
   * How long to wait for the reply, in milliseconds.
   * @default 5000
   */
  timeoutMs?: number;
  /** Headers for this send only, and never for a reply. They replace any of the same name. */
  headers?: HeadersOption<T, C>;
}

/** Headers that describe a payload, and so go when the reply's takes its place. */
const PAYLOAD_HEADER = /^(?:content-|(?:repr-)?digest$)/i;

/**
 * Sends the message as a request. The reply becomes the payload, and its headers are added.
 *
 * An error reply with a 4xx code is `Rejected`. Any other error reply, or no reply, is a transient
 * failure. Each error has a `code`: the service's, 502 for a streamed reply, 503 for no responders,
 * or 504 for a timeout. The body of an error reply is the error's `details`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, request } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 *
 * const taxed = (nc: NatsConnection) => new Pipeline(request(nc, "tax.add"), json());
 * ```
 */
export function request<T, C = unknown, OptionsT = T, OptionsC = C>(
  nc: { request(subject: string, data: Uint8Array, opts: RequestOptions): Promise<Incoming> },
  subject:
    | string
    | Callback<T & NoInfer<OptionsT>, string | PromiseLike<string>, C & NoInfer<OptionsC>>,
  // Inferred apart, so that options which were declared with no types do not hide the message's.
  options: RequestStepOptions<OptionsT, OptionsC> = {},
): (msg: MutableMsg<T & NoInfer<OptionsT>, C & NoInfer<OptionsC>>) => Promise<MutableMsg> {
  requireMethods("request: nc", nc, "request");
  requireOptions("request", options, ["timeoutMs", "headers"]);
  const { timeoutMs = 5000 } = options;
  requireDelay("request: timeoutMs", timeoutMs);
  const target = subjectOf("request", subject);
  const headersOf = headersFor("request", options.headers);

  return defineStep("request", async (msg) => {
    const to = await target.of(msg);
    const sentHeaders = await headersOf(msg);
    throwIfAborted(msg[SCOPE]);
    runnerOf(msg)?.noteSend?.(nc, to);
    const sent = nc.request(to, msg.data, { timeout: timeoutMs, headers: sentHeaders })
      .catch((cause) => {
        const error = sendError(cause);
        if (error instanceof Rejected) throw error;
        const { code, text } = noReply(to, cause);
        throw Object.assign(new Error(text, { cause }), { code });
      });
    const reply = await unlessAborted(scopeOf(msg), sent);
    throwUnlessAnswer(reply, to, msg);
    const { data, headers } = reply;

    deleteHeaders(msg, PAYLOAD_HEADER);
    for (const [name, values] of headers ?? []) {
      // A service that answers with `respondMessage` sends back all that it was sent.
      const isEcho = readHeader(sentHeaders, name) === values[0] && !PAYLOAD_HEADER.test(name);
      if (isEcho || CONTROL_HEADER.test(name)) continue;
      deleteHeader(msg, name);
      for (const value of values) (msg.headers ??= new MsgHdrsImpl()).append(name, value);
    }
    msg.data = data;
    return msg;
  }, { detail: target.detail, nc });
}

/** Throws if the reply to `msg`, which was sent to `subject`, is not a whole answer. */
function throwUnlessAnswer(reply: Incoming, subject: string, msg: MutableMsg): void {
  const refusal = errorReply(subject, reply);
  if (refusal) {
    const { code, text, sent = "with an error", details } = refusal;
    if (code >= 400 && code < 500) {
      const service = headerIn(subject, msg) ? "the service" : subject;
      throw rejectedWith(code, text || `${service} refused it`, refusal);
    }
    const error = new Error(`${subject} answered ${sent}: ${text}`);
    throw Object.assign(error, { code }, details !== undefined && { details });
  }
  if (readHeader(reply.headers, DROPPED_HEADER)) throw new Dropped(`dropped by ${subject}`);
  if (readHeader(reply.headers, CHUNK_HEADER)) {
    const text = `bad reply from ${subject}: it is streamed, so read it with a client's stream()`;
    throw Object.assign(new Error(text), { code: 502 });
  }
}
