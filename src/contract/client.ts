import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { Incoming } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import { runSteps, type Step } from "../core/run_steps.ts";
import type { Connection } from "../internal/connection.ts";
import { DROPPED_HEADER, readHeader, TIMEOUT_HEADER } from "../internal/headers.ts";
import { requireDelay, requireFunction, requireOptions, requireThat } from "../internal/options.ts";
import { fillParams } from "../internal/patterns.ts";
import { errorReply, noReply, sendError } from "../internal/send_error.ts";
import { checkSubject, isSubject } from "../internal/subjects.ts";
import { messageOf } from "../internal/text/show.ts";
import { describe, type Schema } from "../steps/payloads/schema.ts";
import { CallError } from "./call_error.ts";
import type { Client, ClientOptions, SendOptions } from "./client_types.ts";
import { type Contract, requireContract } from "./contract.ts";
import { store } from "./store.ts";

const CALL_OPTIONS = ["params", "headers", "signal", "timeoutMs"];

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
): Client<Of> {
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
    method: "call" | "send",
    pattern: string,
    input: unknown,
    given: SendOptions,
  ): Promise<MutableMsg> {
    const isCall = method === "call";
    const operation = Object.hasOwn(contract.operations, pattern) && contract.operations[pattern];
    const ok = operation && isCall === (operation.output !== undefined);
    requireThat(ok, "the pattern", `${isCall ? "a call" : "an event"} of the contract`, pattern);
    requireOptions(method, given, isCall ? CALL_OPTIONS : [...CALL_OPTIONS, "persist", "id"]);
    requireDelay("timeoutMs", given.timeoutMs ?? usualMs);

    const msg = new MutableMsg();
    msg.subject = checkSubject(fillParams(pattern, (name) => token(name, given.params?.[name])));
    const fields: Record<string, unknown> = {};
    api?.propagation.inject(api.context.active(), fields);
    const all = { ...fields, "Nats-Msg-Id": given.id, ...given.headers };
    for (const [name, value] of Object.entries(all)) {
      if (value !== undefined) (msg.headers ??= new MsgHdrsImpl()).set(name, `${value}`);
    }
    if (operation.input) {
      // The service runs the schema on what arrives, so the input is sent as it was given.
      msg.value = input;
      await validate(operation.input, msg);
    }
    return msg;
  }

  async function deliver(
    method: "call" | "send",
    pattern: string,
    input: unknown,
    given: SendOptions,
  ): Promise<unknown> {
    const composed = await failingAs(400, () => compose(method, pattern, input, given));
    const { signal, persist, timeoutMs = usualMs } = given;
    const msg = await failingAs(500, () => through(outgoing, composed));
    const { subject, data } = msg;
    signal?.throwIfAborted();
    let reply: Incoming;
    try {
      checkSubject(subject);
      if (persist) return await store(nc, msg, timeoutMs);
      if (method === "send") return nc.publish(subject, data, { headers: msg.headers });
      const headers = msg.headers ?? new MsgHdrsImpl();
      headers.set(TIMEOUT_HEADER, `${timeoutMs}`);
      reply = await nc.request(subject, data, { headers, timeout: timeoutMs }) as Incoming;
    } catch (cause) {
      const error = sendError(cause);
      if (error instanceof CallError || error instanceof Rejected) throw error;
      const { code, text } = noReply(subject, cause);
      throw new CallError(code, text, { cause });
    }
    return await failingAs(502, () => read(subject, reply, contract.operations[pattern].output));
  }

  async function read(subject: string, reply: Incoming, output?: Schema | null): Promise<unknown> {
    const refusal = errorReply(subject, reply.headers);
    if (refusal) throw new CallError(refusal.code, refusal.text || `${subject} refused it`);
    if (readHeader(reply.headers, DROPPED_HEADER)) {
      throw new CallError(422, `dropped by ${subject}`);
    }
    try {
      return output
        ? await validate(output, await through(incoming, new MutableMsg(reply)))
        : undefined;
    } catch (cause) {
      throw new Error(`bad reply from ${subject}: ${messageOf(cause)}`, { cause });
    }
  }

  const method =
    (name: "call" | "send") => (pattern: string, input: unknown, given: SendOptions = {}) =>
      failingAs(
        400,
        () => unlessCancelled(given.signal, () => deliver(name, pattern, input, given)),
      );
  return { call: method("call"), send: method("send") } as unknown as Client<Of>;
}

function through(step: unknown, msg: MutableMsg): MutableMsg | Promise<MutableMsg> {
  return step ? runSteps([step as Step], msg) : msg;
}

/** A param as one token, so that a caller's text cannot reach another subject. */
function token(name: string, value: unknown): string {
  const text = Number.isFinite(value) ? `${value}` : value;
  const ok = isSubject(text) && !text.includes(".");
  requireThat(ok, `param ${name}`, "one token, with no dot, space or wildcard", value);
  return text;
}

/** What the schema makes of the message's payload. */
async function validate(schema: Schema, msg: MutableMsg): Promise<unknown> {
  const verdict = await schema["~standard"].validate(msg.data.length ? msg.json() : undefined);
  if (verdict.issues) throw new Error(describe(verdict.issues), { cause: verdict.issues });
  return verdict.value;
}

/** Runs `work`, and makes a `CallError` of its failure, with `code` unless it has its own. */
async function failingAs<T>(code: number, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    if (cause instanceof CallError) throw cause;
    throw new CallError(cause instanceof Rejected ? cause.code : code, messageOf(cause), { cause });
  }
}

/** Settles as `work` does, or rejects as soon as the signal aborts. */
function unlessCancelled<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = () =>
      reject(new CallError(499, "the caller gave up", { cause: signal!.reason }));
    if (signal?.aborted) return cancel();
    signal?.addEventListener("abort", cancel);
    work().then(resolve, reject).finally(() => signal?.removeEventListener("abort", cancel));
  });
}
