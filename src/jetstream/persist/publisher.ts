import type * as js from "@nats-io/jetstream";
import type { Msg, MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type Scope, throwIfAborted } from "../../core/scope.ts";
import { listenForAbort, stopListening, unlessAborted } from "../../internal/async/abort.ts";
import { BusyMap } from "../../internal/async/busy_map.ts";
import { type Deadline, Deadlines } from "../../internal/async/deadlines.ts";
import type { Connection } from "../../internal/connection.ts";
import { markNatsFault, natsFaultOf, UNAVAILABLE } from "../../internal/nats_fault/nats_fault.ts";
import { isUnderTimeLimit, waitForNats } from "../../internal/nats_fault/waits.ts";
import { sendError, TOO_LARGE_FOR_STREAM } from "../../internal/send_error.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { show } from "../../internal/text/show.ts";
import { inboxOf, watch } from "../../internal/watch.ts";
import type { JetStreamOptions } from "../manager.ts";
import { addStreamCall } from "../stream_calls.ts";
import { askServer } from "./ask_server.ts";

/** A publish ack. */
export interface PubAck {
  stream: string;
  seq: number;
  /** Whether it had a message with this id already. */
  duplicate?: boolean;
}

/** How to send one message. */
export interface Sending {
  scope: Scope;
  timeoutMs: number;
  /** If set, a stream of another domain confirms nothing. */
  domain: string | undefined;
  apiPrefix: string | undefined;
}

interface Pending {
  id: number;
  subject: string;
  data: Uint8Array;
  headers: MsgHdrs | undefined;
  sending: Sending;
  /** When its time is up, by `performance.now()`. */
  endsAt: number;
  /** The next thing to happen without a reply: giving up, or sending it again. */
  deadline: Deadline;
  /** A reply that was no publish ack. */
  stray: string | undefined;
  onStored: ((pubAck: PubAck) => unknown) | undefined;
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** Called with the reason at an abort, and with none at the deadline. */
  giveUp(reason?: Error): void;
}

const ZERO = 0x30;
const CLOSING_BRACE = 0x7d;

/** A plain subscriber may answer before the stream does; the stream then has this long. */
const AFTER_STRAY_MS = 1000;
/**
 * A cluster's code for an id whose first message is still being replicated. A moment later, it
 * confirms the second as a duplicate.
 */
const ID_IN_PROCESS = 10158;
const RESEND_MS = 20;
/** How long JetStream has to say whether any stream stores a subject. */
const LOOK_UP_MS = 1000;

/**
 * The server's codes for headers that no retry can fix: a wrong expected stream, a rollup, a TTL,
 * a counter's increment, an atomic batch or a schedule that the stream does not allow or that lacks
 * a part, and a header that only the server may set.
 */
const BAD_HEADERS: unknown[] = [
  ...[10060, 10111, 10165, 10166],
  ...[10168, 10169, 10170, 10171, 10174, 10175],
  ...[10188, 10189, 10190, 10191, 10192, 10193, 10203, 10212, 10223, 10227],
];
const UNSTORED_DUPLICATE = "it calls the id a duplicate, but has not stored it. A cluster of " +
  "nats-server 2.10 does that for an id that it once refused, as when the stream was full, or " +
  "lost in an election, until the duplicate window has passed. Upgrade the server, or redrive";

/** The stream's last sequence is not the one that the message expects. */
export class WrongSequence extends Error {
  declare stream: string;
}

function refusal(
  { code: status, err_code: code }: js.ApiError,
  message: string,
  stream: string,
): Error {
  if (code === 10071) return Object.assign(new WrongSequence(message), { stream });
  if (TOO_LARGE_FOR_STREAM.includes(code)) return new Rejected(413, message);
  if (BAD_HEADERS.includes(code)) return new Rejected(400, message);
  const error = new Error(message);
  if (code === ID_IN_PROCESS) return markNatsFault(error, () => true);
  return status === 503 ? markNatsFault(error, () => code === UNAVAILABLE) : error;
}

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
  readonly #pending = new BusyMap<number, Pending>();
  #inbox: string | undefined;
  #serial = 0;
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

  /** Resolves with the publish ack, or with what `onStored` returns when that arrives. */
  send<R = PubAck>(
    subject: string,
    data: Uint8Array,
    headers: MsgHdrs | undefined,
    sending: Sending,
    onStored?: (pubAck: PubAck) => R,
  ): Promise<R> {
    const { scope } = sending;
    if (isUnderTimeLimit(scope)) {
      // This wait outlasts an abort, because its end shows whether NATS has used up the time.
      const unlimited = { ...sending, scope: { source: undefined } };
      const sent = this.send(subject, data, headers, unlimited, onStored);
      const ifSlow = () => natsFaultOf(this.#unanswered({ subject, sending }, "no answer"))!();
      return unlessAborted(scope, waitForNats(scope, sent, ifSlow));
    }
    return new Promise((resolve, reject) => {
      throwIfAborted(sending.scope);
      const id = ++this.#serial;
      this.#publish(id, subject, data, headers);
      const giveUp = (reason?: Error) => {
        const pending = this.#pending.get(id);
        if (pending) this.#fail(pending, reason ?? this.#unanswered(pending, unconfirmed(pending)));
      };
      const endsAt = performance.now() + sending.timeoutMs;
      const deadline = this.#deadlines.add(endsAt, giveUp);
      listenForAbort(sending.scope, giveUp);
      this.#pending.set(id, {
        id,
        subject,
        data,
        headers,
        sending,
        endsAt,
        deadline,
        stray: undefined,
        onStored,
        resolve,
        reject,
        giveUp,
      });
    });
  }

  #publish(id: number, subject: string, data: Uint8Array, headers: MsgHdrs | undefined): void {
    try {
      this.#nc.publish(subject, data, { headers, reply: (this.#inbox ??= this.#listen()) + id });
    } catch (error) {
      throw sendError(error);
    }
  }

  /** Returns false if too little of its time is left. */
  #resendSoon(pending: Pending): boolean {
    const at = performance.now() + RESEND_MS;
    if (at >= pending.endsAt) return false;
    this.#deadlines.cancel(pending.deadline);
    pending.deadline = this.#deadlines.add(at, () => {
      pending.deadline = this.#deadlines.add(pending.endsAt, pending.giveUp);
      try {
        this.#publish(pending.id, pending.subject, pending.data, pending.headers);
      } catch (error) {
        pending.giveUp(error as Error);
      }
    });
    return true;
  }

  #listen(): string {
    const inbox = `${inboxOf(this.#nc)}.`;
    this.#nc.subscribe(`${inbox}*`, {
      callback: (error, reply) => {
        if (!error) return this.#read(Number(reply.subject.slice(inbox.length)), reply);
        this.#inbox = undefined;
        this.#failAll(error);
      },
    });
    return inbox;
  }

  #read(id: number, reply: Msg): void {
    const pending = this.#pending.get(id);
    if (!pending) return;
    const { subject, sending: { domain } } = pending;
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
  #unanswered({ subject, sending }: Pick<Pending, "subject" | "sending">, text: string): Error {
    const { domain, apiPrefix } = sending;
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
    pending.resolve(pending.onStored ? pending.onStored(pubAck) : pubAck);
  }

  #fail(pending: Pending, error: Error): void {
    this.#remove(pending);
    pending.reject(error);
  }

  #remove(pending: Pending): void {
    stopListening(pending.sending.scope, pending.giveUp);
    this.#deadlines.cancel(pending.deadline);
    this.#pending.delete(pending.id);
  }

  #failAll(error: Error, subject?: string): void {
    for (const pending of this.#pending.values()) {
      if (subject === undefined || subject === pending.subject) {
        this.#fail(pending, error);
      }
    }
  }
}

/** The number between `start` and the closing brace, or 0 if the reply is of any other form. */
function sequenceAfter(start: Uint8Array, reply: Uint8Array): number {
  const end = reply.length - 1;
  if (reply[end] !== CLOSING_BRACE) return 0;
  for (let at = 0; at < start.length; at++) if (reply[at] !== start[at]) return 0;
  let sequence = 0;
  for (let at = start.length; at < end; at++) {
    const digit = reply[at] - ZERO;
    if (digit < 0 || digit > 9) return 0;
    sequence = sequence * 10 + digit;
  }
  return sequence;
}

function unconfirmed({ subject, stray, sending }: Pending): string {
  const why = stray ? `; the reply ${stray} is no confirmation` : ` within ${sending.timeoutMs} ms`;
  return `no stream confirmed ${subject}${why}`;
}

/** How long a stream has to confirm, unless told otherwise. */
export function sendingOf(
  scope: Scope,
  { timeout = 5000, domain, apiPrefix }: JetStreamOptions = {},
): Sending {
  return { scope, timeoutMs: timeout, domain, apiPrefix };
}
