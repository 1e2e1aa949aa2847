import { createInbox, headers } from "@nats-io/nats-core";
import type {
  CoreMsg,
  Msg,
  Payload,
  PublishOptions,
  RequestOptions,
} from "../core/client_types.ts";
import { jsonOf } from "../core/encode.ts";
import { Rejected } from "../core/errors.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { errorDataOf } from "../internal/error_reply.ts";
import { readHeader, TIMEOUT_HEADER } from "../internal/headers.ts";
import { requireFunction } from "../internal/options.ts";
import { covers, requirePattern } from "../internal/subjects.ts";
import { TEXT_CODEC } from "../internal/text/bytes.ts";
import { messageOf } from "../internal/text/show.ts";
import { arrived } from "./test_msg.ts";

/** A connection with no server behind it. */
export interface TestConnection extends Connection, AsyncDisposable {
  /** What was published, in order, but for requests, replies and what was persisted. */
  readonly published: readonly Msg[];
  /** What a stream would have stored, in order: nothing twice with the same `Nats-Msg-Id`. */
  readonly persisted: readonly Msg[];
  /**
   * Answers the requests to a subject with what `fn` returns: text and bytes as they are, and any
   * other value as JSON. What it throws becomes an error reply, with code 500 unless it is
   * `Rejected`.
   */
  answer(subject: string, fn: (request: Msg) => unknown): void;
  /** Calls back with each message of a subject. */
  subscribe(
    subject: string,
    options: { queue?: string; callback(error: Error | null, msg: CoreMsg): void },
  ): Subscription;
  /** Sends a request, and resolves with its reply. */
  request(subject: string, payload?: Payload, options?: RequestOptions): Promise<Msg>;
  /** Closes it, which ends its runners and fails the requests that wait. */
  close(): Promise<void>;
}

interface Subscriber {
  subject: string;
  queue?: string | undefined;
  callback(error: Error | null, msg: Msg): void;
  unsubscribe(): void;
}

/**
 * Makes a stand-in for `nc` in `publish`, `persist`, `schedule`, `request`, `serve` and `client`.
 *
 * Every publish with a reply subject counts as persisted, as though one stream took all subjects
 * and never forgot an id. Both lists keep every message. The first member of a queue group gets all
 * its messages, `subscribe` takes only a callback, and errors are plain `Error`s.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { publish, request } from "@msgpipe/msgpipe/steps";
 * import { testConnection, testMsg } from "@msgpipe/msgpipe/testing";
 *
 * const nc = testConnection();
 * nc.answer("double", (msg) => msg.json<number>() * 2);
 * await new Pipeline(request(nc, "double"), publish(nc, "out")).transform(testMsg({ data: "21" }));
 * console.log(nc.published[0].string()); // 42
 * ```
 */
export function testConnection(): TestConnection {
  const published: Msg[] = [];
  const persisted: Msg[] = [];
  const subscribers = new Set<Subscriber>();
  /** The way to fail each request that waits. */
  const waiting = new Set<(error: Error) => void>();
  let isClosed = false;
  let markClosed: () => void;
  const closed = new Promise<void>((resolve) => markClosed = resolve);

  /** The message as its receiver sees it. Its replies come back through this connection. */
  function receive(subject: string, data?: Payload, { headers, reply }: PublishOptions = {}): Msg {
    if (isClosed) throw new Error("closed connection");
    const respond = (data?: Payload, options?: PublishOptions) => {
      if (reply) nc.publish(reply, data, options);
      return !!reply;
    };
    const msg = arrived("testConnection", { subject, data, headers, reply });
    return Object.assign(msg, { publisher: nc, respond });
  }

  /** Gives the message to each subscriber, and to one of each queue group. Returns how many. */
  function deliver(msg: Msg): number {
    const matching = [...subscribers].filter(({ subject }) => covers(subject, msg.subject));
    const chosen = matching.filter(({ queue }, index) =>
      !queue || index === matching.findIndex((other) => other.queue === queue)
    );
    // As from a server, nothing arrives before the call that sent it has returned.
    for (const one of chosen) queueMicrotask(() => subscribers.has(one) && one.callback(null, msg));
    return chosen.length;
  }

  function store(msg: Msg): void {
    const idOf = ({ headers }: Msg) => readHeader(headers, "Nats-Msg-Id");
    const id = idOf(msg);
    const earlier = id ? persisted.findIndex((other) => idOf(other) === id) : -1;
    const duplicate = earlier >= 0;
    const seq = duplicate ? earlier + 1 : persisted.push(msg);
    msg.respond(JSON.stringify({ stream: "TEST", seq, duplicate }));
  }

  const nc: TestConnection = {
    published,
    persisted,
    publish(subject, data, options) {
      const msg = receive(subject, data, options);
      const isHeard = deliver(msg) > 0;
      // Neither a reply nor a request for a streamed one is recorded.
      if (subject.startsWith("_INBOX.") || (msg.reply && readHeader(msg.headers, TIMEOUT_HEADER))) {
        if (!isHeard) msg.respond("", { headers: headers(503, "No Responders") });
        return;
      }
      // Of msgpipe's other senders, only those that wait for a stream publish with a reply subject.
      if (msg.reply) store(msg);
      else published.push(msg);
    },
    subscribe(subject, { queue, callback }) {
      requirePattern("subscribe: subject", subject);
      requireFunction("subscribe: callback", callback);
      let unsubscribe!: () => void;
      const closed = new Promise<void>((resolve) => {
        unsubscribe = () => (subscribers.delete(subscriber), resolve());
      });
      const subscriber = { subject, queue, callback, unsubscribe };
      subscribers.add(subscriber);
      return { closed, unsubscribe, drain: () => nc.flush().then(unsubscribe) };
    },
    request(subject, data, { timeout, headers } = { timeout: 1000 }) {
      let cleanUp = () => {};
      return new Promise<Msg>((resolve, reject) => {
        const reply = createInbox();
        if (deliver(receive(subject, data, { headers, reply })) === 0) {
          throw new Error(`no responders: '${subject}'`);
        }
        const sub = nc.subscribe(reply, { callback: (_, msg) => resolve(msg) });
        const timer = setTimeout(() => reject(new Error("timeout")), timeout);
        waiting.add(reject);
        cleanUp = () => (sub.unsubscribe(), clearTimeout(timer), void waiting.delete(reject));
      }).finally(() => cleanUp());
    },
    answer(subject, fn) {
      requireFunction("answer: the callback", fn);
      nc.subscribe(subject, { callback: (_, request) => void answerWith(fn, request) });
    },
    flush: () => new Promise((resolve) => setTimeout(resolve)),
    status: () => ({
      [Symbol.asyncIterator]: () => ({
        next: () => closed.then((value) => ({ done: true, value })),
      }),
    }),
    closed: () => closed,
    isClosed: () => isClosed,
    isDraining: () => false,
    close() {
      isClosed = true;
      subscribers.forEach((one) => one.unsubscribe());
      waiting.forEach((fail) => fail(new Error("closed connection")));
      markClosed();
      return closed;
    },
    [Symbol.asyncDispose]: () => nc.close(),
  };

  // What `schedule` asks before it trusts a publish ack.
  nc.answer("$JS.API.STREAM.NAMES", () => ({ streams: ["TEST"] }));
  nc.answer("$JS.API.STREAM.INFO.TEST", () => ({
    config: { name: "TEST", subjects: [">"], retention: "limits", allow_msg_schedules: true },
  }));

  async function answerWith(fn: (request: Msg) => unknown, request: Msg): Promise<void> {
    try {
      request.respond(TEXT_CODEC.encode(await fn(request)));
    } catch (error) {
      if (isClosed) return;
      const code = error instanceof Rejected ? error.code : 500;
      const { details } = errorDataOf(error);
      new MutableMsg(request).respondError(code, messageOf(error), jsonOf(details));
    }
  }
  return nc;
}
