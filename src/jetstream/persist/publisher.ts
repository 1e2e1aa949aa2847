import type { Msg, MsgHdrs } from "../../core/client_types.ts";
import { type Scope, throwIfAborted } from "../../core/scope.ts";
import { listenForAbort, stopListening, unlessAborted } from "../../internal/async/abort.ts";
import { type Deadline, Deadlines } from "../../internal/async/deadlines.ts";
import type { Connection } from "../../internal/connection.ts";
import { markNatsFault, natsFaultOf } from "../../internal/nats_fault/nats_fault.ts";
import { isUnderTimeLimit, waitForNats } from "../../internal/nats_fault/waits.ts";
import { withId } from "../../internal/outgoing_headers.ts";
import { sendError } from "../../internal/send_error.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { show } from "../../internal/text/show.ts";
import { watch } from "../../internal/watch.ts";
import type { JetStreamOptions } from "../manager.ts";
import { ReplyInbox } from "../reply_inbox.ts";
import { addStreamCall } from "../stream_calls.ts";
import { askServer } from "../ask_server.ts";
import {
  ID_IN_PROCESS,
  type PubAck,
  refusal,
  sequenceAfter,
  UNSTORED_DUPLICATE,
} from "./pub_ack.ts";

/** A string is the `Nats-Msg-Id` of a message with no other header. It takes less memory. */
type HeadersOrId = MsgHdrs | string | undefined;

/** A message that waits for its publish ack. */
class Pending {
  id = 0;
  readonly subject: string;
  readonly data: Uint8Array;
  readonly headers: HeadersOrId;
  readonly options: JetStreamOptions;
  /** When its time is up, by `performance.now()`. */
  readonly endsAt: number;
  /** A reply that was no publish ack. */
  stray: string | undefined;

  // These are set as it is sent.
  scope!: Scope;
  /** The next thing to happen without a reply: giving up, or sending it again. */
  deadline!: Deadline;
  onStored: ((pubAck: PubAck) => unknown) | undefined;
  resolve!: (result: never) => void;
  reject!: (error: unknown) => void;
  /** Called with the reason at an abort, and with none at the deadline. */
  giveUp!: (reason?: Error) => void;

  constructor(subject: string, data: Uint8Array, headers: HeadersOrId, options: JetStreamOptions) {
    this.subject = subject;
    this.data = data;
    this.headers = headers;
    this.options = options;
    this.endsAt = performance.now() + (options.timeout ?? DEFAULT_TIMEOUT_MS);
  }
}

const DEFAULT_TIMEOUT_MS = 5000;
/** A plain subscriber may answer before the stream does; the stream then has this long. */
const AFTER_STRAY_MS = 1000;
const RESEND_MS = 20;
/** How long JetStream has to say whether any stream stores a subject. */
const LOOK_UP_MS = 1000;

const publishers = /* @__PURE__ */ new WeakMap<Connection, StreamPublisher>();

/** The connection's publisher. */
export function publisherOf(nc: Connection): StreamPublisher {
  if (!publishers.has(nc)) publishers.set(nc, new StreamPublisher(nc));
  return publishers.get(nc)!;
}

/**
 * Publishes to streams and waits for their publish acks. All share one inbox and one timer,
 * which avoids the timer, error and promises that `js.publish` makes for each message.
 */
export class StreamPublisher {
  readonly #nc: Connection;
  #inbox: ReplyInbox<Pending> | undefined;
  /** How the last publish ack began. The next mostly differs only in its number, and needs no parsing. */
  #usual: { start: Uint8Array; stream: string; domain: string | undefined } | undefined;
  readonly #deadlines = new Deadlines({ skipsBlockedTime: true });
  /** Whether any message was stored outside the server's own domain. At first, nothing says. */
  #storesElsewhere: boolean | undefined;

  constructor(nc: Connection) {
    this.#nc = nc;
    watch(nc, {
      closed: (cause) => this.#failAll(cause),
      denied: (error) => error.operation === "publish" && this.#failAll(error, error.subject),
    });
  }

  /**
   * Resolves with the publish ack, or with what `onStored` returns when that arrives. If the
   * options name a domain, a stream of another domain confirms nothing.
   */
  send<R = PubAck>(
    subject: string,
    data: Uint8Array,
    headers: HeadersOrId,
    scope: Scope,
    options: JetStreamOptions = {},
    onStored?: (pubAck: PubAck) => R,
  ): Promise<R> {
    const pending = new Pending(subject, data, headers, options);
    pending.onStored = onStored;
    if (!isUnderTimeLimit(scope)) return this.#start(pending, scope);
    // This wait outlasts an abort, because its end shows whether NATS has used up the time.
    const sent = this.#start<R>(pending, { source: undefined });
    const ifSlow = () => natsFaultOf(this.#unanswered(pending, "no answer"))!();
    return unlessAborted(scope, waitForNats(scope, sent, ifSlow));
  }

  #start<R>(pending: Pending, scope: Scope): Promise<R> {
    return new Promise((resolve, reject) => {
      throwIfAborted(scope);
      (this.#inbox ??= this.#listen()).add(pending);
      pending.scope = scope;
      pending.resolve = resolve;
      pending.reject = reject;
      pending.giveUp = this.#giveUp.bind(this, pending);
      pending.deadline = this.#deadlines.add(pending.endsAt, pending.giveUp);
      listenForAbort(scope, pending.giveUp);
      this.#publish(pending);
    });
  }

  #giveUp(pending: Pending, reason?: Error): void {
    if (!this.#inbox?.has(pending)) return;
    this.#fail(pending, reason ?? this.#unanswered(pending, unconfirmed(pending)));
  }

  #publish(pending: Pending): void {
    const { subject, data, headers } = pending;
    try {
      this.#nc.publish(subject, data, {
        headers: typeof headers === "string" ? withId(undefined, headers) : headers,
        reply: this.#inbox!.subjectFor(pending),
      });
    } catch (error) {
      this.#fail(pending, sendError(error) as Error);
    }
  }

  /** Returns false if too little of its time is left. */
  #resendSoon(pending: Pending): boolean {
    const at = performance.now() + RESEND_MS;
    if (at >= pending.endsAt) return false;
    this.#deadlines.cancel(pending.deadline);
    pending.deadline = this.#deadlines.add(at, () => {
      pending.deadline = this.#deadlines.add(pending.endsAt, pending.giveUp);
      this.#publish(pending);
    });
    return true;
  }

  #listen(): ReplyInbox<Pending> {
    return new ReplyInbox(this.#nc, (pending, reply) => this.#read(pending, reply), (error) => {
      this.#failAll(error);
      this.#inbox = undefined;
    });
  }

  #read(pending: Pending, reply: Msg): void {
    const { subject, options: { domain } } = pending;
    const usual = this.#usual;
    if (usual && usual.domain === domain) {
      const seq = sequenceAfter(usual.start, reply.data);
      if (seq > 0) return this.#succeed(pending, { stream: usual.stream, seq });
    }
    const text = reply.string();
    let answer;
    try {
      answer = text ? JSON.parse(text) : { noStream: reply.headers?.code === 503 };
    } catch { /* a stray reply */ }

    const ours = !domain || (answer?.domain ?? domain) === domain;
    if (ours && typeof answer?.error?.err_code === "number") {
      if (answer.error.err_code === ID_IN_PROCESS && this.#resendSoon(pending)) return;
      const message = `the stream refused ${subject}: ${answer.error.description}`;
      this.#fail(pending, refusal(answer.error, message, answer.stream));
    } else if (ours && !answer?.error && answer?.stream && answer.seq > 0) {
      const start = text.match(/^.*"seq":(?=\d+\}$)/)?.[0];
      if (start) this.#usual = { start: toBytes(start), stream: answer.stream, domain };
      this.#storesElsewhere ||= answer.domain !== this.#nc.info?.domain;
      this.#succeed(pending, answer);
    } else if (ours && answer?.stream && answer.duplicate === true && answer.seq === 0) {
      const error = new Error(`the stream refused ${subject}: ${UNSTORED_DUPLICATE}`);
      this.#fail(pending, markNatsFault(error, () => true));
    } else if (!text && answer?.noStream) {
      const fix = `if there is none, create it with ${addStreamCall({ subjects: [subject] })}`;
      const why = `no stream stores ${subject}, or it is unavailable; ${fix}`;
      this.#fail(pending, this.#unanswered(pending, why));
    } else {
      pending.stray = show(text);
      this.#deadlines.cancel(pending.deadline);
      const at = Math.min(pending.deadline.at, performance.now() + AFTER_STRAY_MS);
      pending.deadline = this.#deadlines.add(at, pending.giveUp);
    }
  }

  /** The error of a message that got no answer. NATS is at fault, unless there is surely no stream. */
  #unanswered({ subject, options: { domain, apiPrefix } }: Pending, text: string): Error {
    // A server knows only its own domain's streams, and a leaf that has lost its hub denies the hub's.
    const mayBeElsewhere = this.#storesElsewhere ?? !!this.#nc.info?.domain;
    if (mayBeElsewhere && !domain && !apiPrefix) {
      const advice =
        "; it may be in a domain that is out of reach, unless jetstream.domain is given";
      return markNatsFault(new Error(text + advice), () => true);
    }
    const options = { domain, apiPrefix, timeout: LOOK_UP_MS };
    const exists = () =>
      askServer<{ total: number }>(this.#nc, options, "STREAM.NAMES", { subject })
        .then(({ total }) => total > 0, () => true);
    return markNatsFault(new Error(text), exists);
  }

  #succeed(pending: Pending, pubAck: PubAck): void {
    this.#remove(pending);
    pending.resolve((pending.onStored ? pending.onStored(pubAck) : pubAck) as never);
  }

  #fail(pending: Pending, error: Error): void {
    this.#remove(pending);
    pending.reject(error);
  }

  #remove(pending: Pending): void {
    stopListening(pending.scope, pending.giveUp);
    this.#deadlines.cancel(pending.deadline);
    this.#inbox?.delete(pending);
  }

  #failAll(error: Error, subject?: string): void {
    for (const pending of this.#inbox?.values() ?? []) {
      if (subject === undefined || subject === pending.subject) {
        this.#fail(pending, error);
      }
    }
  }
}

function unconfirmed(
  { subject, stray, options: { timeout = DEFAULT_TIMEOUT_MS } }: Pending,
): string {
  const why = stray ? `; the reply ${stray} is no confirmation` : ` within ${timeout} ms`;
  return `no stream confirmed ${subject}${why}`;
}
