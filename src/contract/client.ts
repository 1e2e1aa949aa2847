import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { Incoming } from "../core/client_types.ts";
import { bytesOf } from "../core/encode.ts";
import { Rejected } from "../core/errors.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import type { Connection } from "../internal/connection.ts";
import { errorDataOf } from "../internal/error_reply.ts";
import { CHUNK_HEADER, readHeader, TIMEOUT_HEADER } from "../internal/headers.ts";
import { requireDelay, requireFunction, requireOptions, requireThat } from "../internal/options.ts";
import { fillParams } from "../internal/patterns.ts";
import { checkSubject, isSubject } from "../internal/subjects.ts";
import { messageOf } from "../internal/text/show.ts";
import { CallError, cancelled, throwIfCancelled, transportError, withData } from "./call_error.ts";
import { readChunks } from "./chunk_reader.ts";
import type { ClientOf, ClientOptions, SendOptions } from "./client_types.ts";
import { type Contract, methodOf, requireContract } from "./contract.ts";
import { badReply, readReply, through, throwIfRefused, validate } from "./reply.ts";
import { ask, store } from "./send.ts";
import { FLOW_CONTROL_HEADER } from "./wire.ts";

const CALL_OPTIONS = ["params", "headers", "signal", "timeoutMs"];
const OPERATION_KINDS = { call: "a call", stream: "a streamed call", send: "an event" };

type Method = keyof typeof OPERATION_KINDS;

/**
 * Makes typed calls to the service that a contract describes.
 *
 * @example
 * ```ts
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { client, contract } from "@msgpipe/msgpipe/contract";
 * import { z } from "zod";
 *
 * const math = contract({ "math.double": { input: z.number(), output: z.number() } });
 * const answer = (nc: NatsConnection) => client(nc, math).call("math.double", 21);
 * ```
 */
export function client<Of extends Contract>(
  nc: Connection,
  contract: Of,
  options: ClientOptions = {},
): ClientOf<Of> {
  requireFunction("client: nc.request", nc?.request);
  requireContract("client", contract);
  requireOptions("client", options, ["outgoing", "incoming", "timeoutMs", "openTelemetry"]);
  const { outgoing, incoming, openTelemetry: api, timeoutMs: usualMs = 5000 } = options;
  requireDelay("client: timeoutMs", usualMs);
  if (outgoing) requireFunction("client: outgoing", outgoing);
  if (incoming) requireFunction("client: incoming", incoming);
  if (api) requireFunction("client: openTelemetry.propagation.inject", api.propagation?.inject);

  /** Checks all that the caller gave, and makes the message. */
  async function compose(
    method: Method,
    pattern: string,
    input: unknown,
    given: SendOptions,
  ): Promise<MutableMsg> {
    const operation = Object.hasOwn(contract.operations, pattern) && contract.operations[pattern];
    const ok = operation && methodOf(operation) === method;
    requireThat(ok, "the pattern", `${OPERATION_KINDS[method]} of the contract`, pattern);
    requireOptions(
      method,
      given,
      method === "send" ? [...CALL_OPTIONS, "persist", "id"] : CALL_OPTIONS,
    );
    requireDelay("timeoutMs", given.timeoutMs ?? usualMs);

    const msg = new MutableMsg();
    msg.subject = checkSubject(fillParams(pattern, (name) => token(name, given.params?.[name])));
    const fields: Record<string, unknown> = {};
    api?.propagation.inject(api.context.active(), fields);
    for (const record of [{ "Nats-Msg-Id": given.id }, fields, given.headers ?? {}]) {
      for (const [name, value] of Object.entries(record)) {
        if (value === undefined) continue;
        if (name === "Nats-Msg-Id") requireId(value);
        (msg.headers ??= new MsgHdrsImpl()).set(name, `${value}`);
      }
    }
    if (operation.input) {
      // The service runs the schema on what arrives, so the input is sent as it was given.
      msg.value = bytesOf(input) ? bytesAsJson(input) : input;
      await validate(operation.input, msg);
    }
    return msg;
  }

  /** Makes the message, passes it through `outgoing`, and gives it to `deliver`. */
  function begin<T>(
    method: Method,
    pattern: string,
    input: unknown,
    given: SendOptions,
    deliver: (msg: MutableMsg, timeoutMs: number) => T | Promise<T>,
  ): Promise<T> {
    async function work(): Promise<T> {
      const composed = await compose(method, pattern, input, given);
      const { signal, timeoutMs = usualMs } = given;
      const msg = await failingAs(500, () => through(outgoing, composed));
      const subject = checkSubject(msg.subject);
      if (method !== "send") {
        (msg.headers ??= new MsgHdrsImpl()).set(TIMEOUT_HEADER, `${timeoutMs}`);
      }
      throwIfCancelled(signal);
      try {
        return await deliver(msg, timeoutMs);
      } catch (cause) {
        throw transportError(subject, cause);
      }
    }
    return failingAs(400, () => unlessCancelled(given.signal, work));
  }

  const call = (pattern: string, input: unknown, given: SendOptions = {}) =>
    begin("call", pattern, input, given, async (msg, timeoutMs) => {
      const { output } = contract.operations[pattern];
      const reply = await ask(nc, msg, timeoutMs, output);
      throwIfRefused(msg.subject, reply);
      if (readHeader(reply.headers, CHUNK_HEADER)) throw badReply(msg.subject, "it is streamed");
      return output ? readReply(msg.subject, reply, output, incoming) : undefined;
    });

  const stream = (pattern: string, input: unknown, given: SendOptions = {}) =>
    readChunks(nc, () =>
      begin("stream", pattern, input, given, (msg, timeoutMs) => {
        const { yields } = contract.operations[pattern];
        msg.headers!.set(FLOW_CONTROL_HEADER, "true");
        const read = (chunk: Incoming) => readReply(msg.subject, chunk, yields!, incoming);
        return { msg, timeoutMs, signal: given.signal, read };
      }));

  const send = (pattern: string, input: unknown, given: SendOptions = {}) =>
    begin(
      "send",
      pattern,
      input,
      given,
      (msg, timeoutMs) =>
        given.persist
          ? store(nc, msg, timeoutMs)
          : nc.publish(msg.subject, msg.data, { headers: msg.headers }),
    );

  return { call, stream, send } as unknown as ClientOf<Of>;
}

/** An input is JSON, and of all bytes only Node's `Buffer` has a form in that. */
function bytesAsJson(input: unknown): unknown {
  requireThat(Object(input).toJSON, "the input", "JSON, with any bytes as base64", input);
  return Object(input).toJSON();
}

/** Refuses an id that would not arrive as it is, since two such ids could arrive the same. */
function requireId(id: unknown): void {
  const ok = typeof id === "string"
    ? !/^$|^\s|\s$|\p{Surrogate}/u.test(id)
    : Number.isFinite(id) || typeof id === "bigint";
  requireThat(ok, "id", "text with no space at its ends", id);
}

/** A param as one token, so that a caller's text cannot reach another subject. */
function token(name: string, value: unknown): string {
  const text = Number.isFinite(value) ? `${value}` : value;
  const ok = isSubject(text) && !text.includes(".");
  requireThat(ok, `param ${name}`, "one token, with no dot, space or wildcard", value);
  return text;
}

/** Runs `work`, and makes a `CallError` of its failure, with `code` unless it has its own. */
async function failingAs<T>(code: number, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    if (cause instanceof CallError) throw cause;
    if (cause instanceof Rejected) code = cause.code;
    throw withData(new CallError(code, messageOf(cause), { cause }), errorDataOf(cause));
  }
}

/** Settles as `work` does, or rejects as soon as the signal aborts. */
function unlessCancelled<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = () => reject(cancelled(signal!));
    if (signal?.aborted) return cancel();
    signal?.addEventListener("abort", cancel);
    work().then(resolve, reject).finally(() => signal?.removeEventListener("abort", cancel));
  });
}
