/** The ways in which a client sends a message and hears what comes back. */

import type { Msg } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { TOO_LARGE_FOR_STREAM } from "../internal/send_error.ts";
import { inboxOf } from "../internal/watch.ts";
import type { Schema } from "../steps/payloads/schema.ts";
import { CallError } from "./call_error.ts";
import { publishAckIn } from "./publish_ack.ts";

/** The server's error for an account that has no JetStream. */
const NO_JETSTREAM = 10039;

/** A stand-in such as `testConnection` lacks this, and has no stream that answers a request. */
interface ManyReplies {
  requestMany?(subject: string, data: Uint8Array, options: object): Promise<AsyncIterable<Msg>>;
}

/** What the clients' subscriptions have beside. */
interface Inbox extends Subscription {
  closed?: Promise<unknown>;
  /** The client gives the subscription the error when a publish to this subject is denied. */
  requestSubject?: string;
}

/**
 * Sends a request, and resolves with the service's answer. A stream that stores the subject replies
 * too, and as a rule first.
 */
export async function ask(
  nc: Connection & ManyReplies,
  { subject, data, headers }: MutableMsg,
  timeout: number,
  output: Schema | null | undefined,
): Promise<Msg> {
  if (!nc.requestMany) return await nc.request(subject, data, { headers, timeout }) as Msg;
  for await (const reply of await nc.requestMany(subject, data, { headers, maxWait: timeout })) {
    const ack = publishAckIn(reply);
    if (!ack) return reply;
    // The contract may allow that shape, and only `implement` marks such an answer as its own.
    const fits = output && !(await output["~standard"].validate(ack)).issues;
    if (fits && !ack.domain && await noStreamStores(nc, subject)) return reply;
  }
  throw new Error("timeout");
}

/** Whether the server says so. One that is silent, or may not be asked, has not said so. */
function noStreamStores(nc: Connection, subject: string): Promise<boolean> {
  return nc.request("$JS.API.STREAM.NAMES", JSON.stringify({ subject })).then(
    (reply) => {
      const { total, error } = (reply as Msg).json<
        { total: number; error?: { err_code: number } }
      >();
      return error ? error.err_code === NO_JETSTREAM : total === 0;
    },
    (error) => /no responders|^503$/.test(error.message),
  );
}

/**
 * Publishes the message with an inbox of its own. `failed` hears of a denial, a closed connection
 * and what `received` throws. It is called too once the inbox is unsubscribed.
 */
export function listen(
  nc: Connection,
  { subject, data, headers }: MutableMsg,
  received: (reply: Msg) => void,
  failed: (cause: unknown) => void,
): Subscription {
  const reply = inboxOf(nc);
  const inbox: Inbox = nc.subscribe(reply, {
    callback(error, msg) {
      try {
        if (error) throw error;
        received(msg);
      } catch (cause) {
        failed(cause);
      }
    },
  });
  inbox.requestSubject = subject;
  inbox.closed?.then(() => failed("closed connection"));
  try {
    nc.publish(subject, data, { headers, reply });
  } catch (cause) {
    inbox.unsubscribe();
    throw cause;
  }
  return inbox;
}

/**
 * Publishes the message, and resolves when a stream has acked it. A service that subscribes to
 * the event may reply before the stream does. This does less than the `persist` step, which would
 * double the size of a page's bundle.
 */
export function store(nc: Connection, msg: MutableMsg, timeoutMs: number): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  let inbox: Subscription | undefined;
  return new Promise<void>((resolve, reject) => {
    const fail = (code: number, why: string) =>
      reject(new CallError(code, `no stream stored ${msg.subject}: ${why}`));
    timer = setTimeout(fail, timeoutMs, 504, `none confirmed it in ${timeoutMs} ms`);
    inbox = listen(nc, msg, (reply) => {
      if (reply.headers?.code === 503) fail(503, "none listens there");
      const ack = publishAckIn(reply);
      if (ack?.error) {
        const { code, err_code, description } = ack.error;
        fail(TOO_LARGE_FOR_STREAM.includes(err_code) ? 413 : code, description);
      } else if (ack) resolve();
    }, reject);
  }).finally(() => {
    clearTimeout(timer);
    inbox?.unsubscribe();
  });
}
