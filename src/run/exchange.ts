import { headers } from "@nats-io/nats-core";
import type {
  Incoming,
  MsgHdrs,
  Payload,
  PublishOptions,
  RequestOptions,
} from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { copyHeaders, type MutableMsg } from "../core/mutable_msg.ts";
import type { Deadline, Deadlines } from "../internal/async/deadlines.ts";
import { callHook } from "../internal/async/then.ts";
import type { Connection } from "../internal/connection.ts";
import {
  Duplicate,
  errorBodyOf,
  type ErrorData,
  errorDataOf,
  ISSUES_HEADER,
} from "../internal/error_reply.ts";
import {
  DROP_REASON_HEADER,
  DROPPED_HEADER,
  readHeader,
  TIMEOUT_HEADER,
} from "../internal/headers.ts";
import { replyHeaders } from "../internal/outgoing_headers.ts";
import { sendError } from "../internal/send_error.ts";
import { MAX_SUBJECT_LENGTH } from "../internal/subjects.ts";
import { bytesToSend } from "../internal/text/pooled.ts";
import { messageOf } from "../internal/text/show.ts";
import type { Outcomes } from "./executor.ts";
import { Job } from "./job.ts";

/**
 * A core message or a service request.
 * @internal
 */
export interface Request extends Incoming {
  reply?: string;
  /** The options are left untyped, so that a message of any client version fits. */
  respond(data?: Payload, options?: never): boolean;
  size?(): number;
}

/** A reply that a step sends in chunks. The runner's own reply is then its empty last message. */
export interface StreamedReply {
  /** Whether every chunk was sent. If not, `failure` says why. */
  readonly isWhole: boolean;
  readonly failure: unknown;
  /** The headers, with the number of the next message. */
  numbered(headers?: MsgHdrs): MsgHdrs;
}

/** What the requests of one runner share. */
export interface Service {
  readonly nc: Connection;
  /** Whether the runner only listens, so that the reply is another service's to give. */
  readonly onlyListens: boolean;
  readonly maxWaitMs: number;
  readonly deadlines: Deadlines;
}

/** The failure of a request that was not run. */
export class WaitedTooLong extends Rejected {}

/** A job that is its message's publisher too, so that only the first reply goes out. */
export class Exchange extends Job<Request> {
  readonly nc: Connection;
  /** Set once a streamed reply has begun. */
  streamed: StreamedReply | undefined;
  readonly #service: Service;
  #replied: boolean;
  /** Set once the request has to wait for its turn, if there is a limit to that. */
  #wait: { since: number; ms: number; text: string; deadline: Deadline | false } | undefined;

  constructor(service: Service, source: Request) {
    super(source);
    this.nc = service.nc;
    this.#service = service;
    this.#replied = service.onlyListens;
    this.bytes = source.size?.() ?? source.data.length;
    this.msg.publisher = this;
    if (service.onlyListens) this.msg.reply = "";
    else if (source.reply?.startsWith("$JS.ACK.")) {
      // An error reply would ack it, and a result would not.
      this.#replied = true;
      this.fault = { error: new Error("this message is from a push consumer; use consume") };
    }
  }

  /** A new job for the same request. */
  again(): Exchange {
    const next = new Exchange(this.#service, this.source);
    next.#replied = this.#replied;
    next.streamed = this.streamed;
    next.limitWait(this.#wait?.since);
    return next;
  }

  /** Whether a requester is still waiting. */
  get owed(): boolean {
    return !this.#replied && !!this.source.reply;
  }

  /** Limits the wait of a request that could not start at once. It counts from `since`, or now. */
  limitWait(since?: number): void {
    if (this.state !== "waiting" || !this.owed) return;
    const callerMs = patienceOf(this.source);
    const ms = Math.min(callerMs, this.#service.maxWaitMs);
    if (ms === Infinity) return;
    since ??= performance.now();
    const isOurLimit = ms < callerMs;
    const text = isOurLimit
      ? `the service is overloaded: the request waited more than ${ms} ms`
      : `the request was not run: its caller stopped waiting after ${ms} ms`;
    // A caller that still waits is told at once, so that it can try elsewhere.
    const deadline = isOurLimit &&
      this.#service.deadlines.add(since + ms, () => callHook(() => this.refuse(503, text)));
    this.#wait = { since, ms, text, deadline };
  }

  override start(): void {
    super.start();
    const wait = this.#wait;
    if (wait?.deadline) this.#service.deadlines.cancel(wait.deadline);
    if (wait && performance.now() >= wait.since + wait.ms) {
      this.fault ??= { error: new WaitedTooLong(503, wait.text) };
    }
  }

  override finish(): void {
    super.finish();
    if (this.#wait?.deadline) this.#service.deadlines.cancel(this.#wait.deadline);
  }

  /** Returns `false`, which `msg.respond` passes on, for a reply after the first. */
  publish(subject: string, data: Payload, options?: PublishOptions): boolean {
    if (subject !== this.source.reply) {
      this.nc.publish(subject, data, options);
      return true;
    }
    if (this.#replied) return false;
    this.source.respond(data, options as never);
    this.#replied = true;
    return true;
  }

  request(subject: string, data: Payload, options: RequestOptions): Promise<unknown> {
    if (this.#service.onlyListens && (!subject || subject === this.source.reply)) {
      throw new TypeError("respondRequest cannot be used under serve with reply: false");
    }
    this.#replied ||= subject === this.source.reply;
    return this.nc.request(subject, data, options);
  }

  /** Sends the reply that is owed, whatever the steps did to the message's own address. */
  answer(data: Payload, headers?: MsgHdrs): void {
    const { reply = "" } = this.source;
    if (this.streamed) headers = this.streamed.numbered(headers);
    // The server has parsed this subject, so of the checks in `respond` only its length can fail.
    if (reply.length <= MAX_SUBJECT_LENGTH) this.publish(reply, data, headers && { headers });
    else this.#addressed().respond(data);
  }

  /** Sends the error reply that is owed. Throws, once that is sent, if it had to leave `data` out. */
  refuse(code: number, description: string, data: ErrorData = {}): void {
    const { details, issues } = data;
    if (!this.owed) return;
    const plain = this.streamed?.numbered();
    if (details === undefined && !issues) return this.#refusePlainly(code, description, plain);
    try {
      const body = errorBodyOf(data);
      // In a streamed reply, a numbered message with a body would be taken for a chunk.
      const sent = copyHeaders(body ? undefined : plain);
      if (issues) sent.set(ISSUES_HEADER, JSON.stringify(issues));
      this.#addressed().respondError(code, description, body, { headers: sent });
    } catch (cause) {
      this.#refusePlainly(code, description, plain);
      const what = details === undefined ? "issues" : "details";
      throw new Error(`the error reply was sent without its ${what}: ${messageOf(cause)}`, {
        cause,
      });
    }
  }

  #refusePlainly(code: number, description: string, headers: MsgHdrs | undefined): void {
    try {
      this.#addressed().respondError(code, description, "", { headers });
    } catch {
      // The description alone can outgrow a small max_payload.
      this.#addressed().respondError(code, description.slice(0, 40), "", { headers });
    }
  }

  #addressed(): MutableMsg {
    const { msg, source } = this;
    if (msg.reply !== source.reply) msg.reply = source.reply;
    if (msg.publisher !== this) msg.publisher = this;
    return msg;
  }
}

/** The error to throw for a reply that could not be sent. Its size is no fault of the caller. */
export function replyError(error: unknown): unknown {
  if (sendError(error) === error) return error;
  return new Rejected(500, "the reply is larger than the server's max_payload", { cause: error });
}

/** The reply that each outcome gets. */
export const REPLIES: Outcomes<Exchange> = {
  ok(job, result) {
    const { streamed } = job;
    // A step such as `recover` cannot make a broken stream whole.
    if (streamed && !streamed.isWhole) throw streamed.failure;
    try {
      if (job.owed) job.answer(streamed ? "" : bytesToSend(result), replyHeaders(result));
    } catch (error) {
      throw replyError(error);
    }
  },
  dropped(job, reason) {
    if (!job.owed) return;
    const marked = headers();
    marked.set(DROPPED_HEADER, "true");
    if (reason instanceof Duplicate) marked.set(DROP_REASON_HEADER, "duplicate");
    job.answer("", marked);
  },
  failed(job, error) {
    if (error instanceof Rejected) job.refuse(error.code, error.message, errorDataOf(error));
    else job.refuse(500, "internal error");
  },
  again: (job) => job.again(),
  abandoned: (job) => job.refuse(503, "the service is stopping"),
};

/** How long the caller says that it will wait. A header that makes no sense sets no limit. */
function patienceOf(request: Incoming): number {
  try {
    const ms = Number(readHeader(request.headers, TIMEOUT_HEADER));
    return ms > 0 ? ms : Infinity;
  } catch {
    // The client cannot decode the headers. The first step that reads them will say so.
    return Infinity;
  }
}
