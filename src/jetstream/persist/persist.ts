import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable, type Step } from "../../core/run_steps.ts";
import { throwIfAborted } from "../../core/scope.ts";
import type { SameValue } from "../../core/step_flow.ts";
import type { Connection } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { peekHeaders, readHeader, showMade } from "../../internal/headers.ts";
import { isExactNumber } from "../../internal/numbers.ts";
import {
  requireDelay,
  requireFunction,
  requireMethods,
  requireOptions,
  warn,
} from "../../internal/options.ts";
import {
  type HeaderRecord,
  headersFor,
  type HeadersOption,
  withId,
} from "../../internal/outgoing_headers.ts";
import { isUnanswered, markNatsFault } from "../../internal/nats_fault/nats_fault.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import type { StepPath } from "../../internal/step_path/step_path.ts";
import { runOf } from "../../internal/runner_facts.ts";
import type { AsyncPassthrough, Callback } from "../../internal/step_types.ts";
import { subjectOf } from "../../internal/subjects.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { bytesToSend } from "../../internal/text/pooled.ts";
import type { JetStreamOptions } from "../manager.ts";
import { askServer } from "../ask_server.ts";
import { WrongSequence } from "./pub_ack.ts";
import { publisherOf } from "./publisher.ts";
import { outputId } from "./output_id.ts";

/** Options for {@linkcode persist}. */
export interface PersistOptions<T = unknown, C = unknown> {
  /** The `Nats-Msg-Id` to send. By default a message from a stream gets one that is derived. */
  id?: Callback<T, string | number | PromiseLike<string | number>, C>;
  /**
   * How long the stream has to confirm, in milliseconds.
   * @default 5000
   */
  timeoutMs?: number;
  /** Headers for this send only. They replace any of the same name, and are never replied. */
  headers?: HeadersOption<T, C>;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/**
 * A step that stores the message in the stream of `subject`, and resolves once that is confirmed.
 *
 * A KV bucket's expiry marker is passed on unsent if the destination is a bucket, where it would
 * bring its key back as an empty value.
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
  options?: Omit<PersistOptions, "id" | "headers"> & { id?: undefined; headers?: HeaderRecord },
): AsyncPassthrough;
/** The same, with a subject, an id or headers made from the message. */
export function persist<T, C = unknown>(
  nc: Connection,
  subject: string | Callback<T, string | PromiseLike<string>, C>,
  options?: PersistOptions<T, C>,
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<T> & SameValue>;
export function persist(
  nc: Connection,
  subject: string | Callback<unknown, unknown>,
  options: PersistOptions = {},
): Step {
  requireMethods("persist: nc", nc, "publish", "subscribe");
  requireOptions("persist", options, ["id", "headers", "timeoutMs", "jetstream"]);
  const { id, jetstream } = options;
  const settings = { ...jetstream, timeout: options.timeoutMs ?? jetstream?.timeout };
  if (settings.timeout !== undefined) requireDelay("persist: timeoutMs", settings.timeout);
  if (id !== undefined) requireFunction("persist: id", id);
  const target = subjectOf("persist", subject);
  const { detail } = target;
  const publisher = publisherOf(nc);
  const headersOf = headersFor("persist", options.headers);
  let hasWarned = false;

  function store(
    msg: MutableMsg,
    to: string,
    headers: MsgHdrs | undefined,
    givenId: string | undefined,
  ): Promise<MutableMsg> {
    const scope = scopeOf(msg);
    throwIfAborted(scope);
    // An id that a step has set stands, unless the option gives another.
    const msgId = givenId ?? (readHeader(headers, "Nats-Msg-Id") || outputId(msg, to, headers));
    // A local retry may come after the stream has forgotten the id.
    const run = runOf(msg);
    const outputs = msgId ? run?.delivery : undefined;
    if (outputs?.hasOutput(to, msgId!)) return Promise.resolve(msg);
    run?.runner?.noteSend?.(nc, to);
    if (wouldReviveKey(msg, to)) return Promise.resolve(msg);
    // With a subject callback, the user has chosen which schedules replace each other.
    if (detail && !hasWarned && readHeader(headers, "Nats-Schedule")) {
      hasWarned = true;
      warn(
        `persist: each Nats-Schedule sent to ${JSON.stringify(to)} replaces the last, because ` +
          "the server keeps one schedule for each subject; to delay every message, use schedule",
      );
    }
    const all = headers && msgId ? withId(headers, msgId) : headers;
    const stored = () => (outputs?.addOutput(to, msgId!), msg);
    const sent = publisher.send(to, bytesToSend(msg), all ?? msgId, scope, settings, stored);
    return !headers ? sent : sent.catch(async (error) => {
      if (!(error instanceof WrongSequence)) throw error;
      const isStored = isStoredAlready(nc, settings, error.stream, to, all).catch((why) => {
        throw isUnanswered(why) ? markNatsFault(error, () => true) : error;
      });
      if (!await waitForNats(scope, isStored)) throw error;
      return stored();
    });
  }

  async function storeAfterCallbacks(msg: MutableMsg): Promise<MutableMsg> {
    // Only promises are awaited, so that the usual send goes out in the same turn.
    let to = target.of(msg);
    if (isThenable(to)) to = await to;
    let headers = headersOf(msg);
    if (isThenable(headers)) headers = await headers;
    return await store(msg, to, headers, id && checkId(await id(msg.value, msg), msg));
  }

  const hasCallbacks = !detail || !!id || typeof options.headers === "function";
  const pass = (stepPath: StepPath) => void (detail && !id && stepPath.countOutput(detail));
  return defineStep("persist", (msg) => {
    if (hasCallbacks) return storeAfterCallbacks(msg);
    // This avoids the promise and the microtask of an async function; see bench/relay.ts.
    try {
      return store(msg, detail, headersOf(msg) as MsgHdrs | undefined, undefined);
    } catch (error) {
      return Promise.reject(error);
    }
  }, { detail, nc, stores: detail, opaque: !detail, pass });
}

/** A bucket's expiry marker, stored without its `Nats-` headers, would read as an empty value. */
function wouldReviveKey(msg: MutableMsg, to: string): boolean {
  return to.includes("$KV.") && msg.data.length === 0 &&
    !!readHeader(msg.source?.headers, "Nats-Marker-Reason") &&
    !readHeader(peekHeaders(msg), "KV-Operation");
}

function checkId(id: unknown, msg: MutableMsg): string {
  if (isExactNumber(id)) return `${id}`;
  // Peers trim a header's value, which would make two ids one.
  if (typeof id === "string" && /^\S(?:[^\r\n]*\S)?$/.test(id)) return id;
  throw new Rejected(
    400,
    `an id must be a number below 2^53, or text on one line with no space at its ends, not ${
      showMade(id, msg)
    }`,
  );
}

/**
 * Whether it was this very message that took the sequence which it expected. From 2.12 the server
 * checks the sequence before the id, so it refuses a redelivery that it should call a duplicate.
 */
async function isStoredAlready(
  nc: Connection,
  options: JetStreamOptions,
  stream: string,
  subject: string,
  headers: MsgHdrs | undefined,
): Promise<boolean> {
  const id = readHeader(headers, "Nats-Msg-Id");
  const inStream = readHeader(headers, "Nats-Expected-Last-Sequence");
  const expected = inStream ?? readHeader(headers, "Nats-Expected-Last-Subject-Sequence");
  if (!id || !expected) return false;
  const next = { seq: Number(expected) + 1, next_by_subj: inStream ? undefined : subject };
  const { message } = await askServer<{ message: { hdrs?: string } }>(
    nc,
    options,
    `STREAM.MSG.GET.${stream}`,
    next,
  );
  const block = Uint8Array.from(atob(message.hdrs ?? ""), (char) => char.charCodeAt(0));
  return decodeText(block).includes(`\r\nNats-Msg-Id: ${id}\r\n`);
}
