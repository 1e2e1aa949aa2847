import { headers } from "@nats-io/nats-core";
import type {
  Connection,
  Msg,
  MsgHdrs,
  Payload,
  PublishOptions,
  RequestOptions,
} from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { DROPPED_HEADER, replyHeaders, sendError } from "../core/headers.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { requireCount, requireMethods, requireThat, show } from "../core/options.ts";
import { overlaps, requirePattern } from "../core/subjects.ts";
import { attempt } from "../core/then.ts";
import type { Incoming, PipelineFn } from "../core/types.ts";
import { Job } from "./job.ts";
import { Lifecycle } from "./lifecycle.ts";
import { requireRunnable, type Runner, type RunnerOptions } from "./runner.ts";
import { type Outcomes, Scheduler } from "./scheduler.ts";

/** Options for {@linkcode serve}. */
export interface ServeOptions extends RunnerOptions {
  /** The subject to subscribe to, or several that do not overlap. */
  subject: string | readonly string[];
  /** A queue group: each message goes to one of its members. */
  queue?: string;
  /**
   * How many messages may wait. Past that, a request gets an error reply with code 503.
   * @default 10000
   */
  maxPending?: number;
  /**
   * How many bytes may wait.
   * @default 67108864
   */
  maxPendingBytes?: number;
}

/** A job that is its message's publisher too, so that only the first reply goes out. */
class Exchange extends Job<Msg> {
  readonly #nc: Connection;
  #replied = false;

  constructor(nc: Connection, source: Msg & { size?(): number }) {
    super(source);
    this.#nc = nc;
    this.bytes = source.size?.() ?? source.data.length;
    this.msg.publisher = this;
  }

  /** Whether a requester is still waiting. */
  get owed(): boolean {
    return !this.#replied && !!this.source.reply;
  }

  publish(subject: string, data: Payload, options?: PublishOptions): void {
    if (subject !== this.source.reply) return this.#nc.publish(subject, data, options);
    if (this.#replied) return;
    this.source.respond(data, options);
    this.#replied = true;
  }

  request(subject: string, data: Payload, options: RequestOptions): Promise<unknown> {
    this.#replied ||= subject === this.source.reply;
    return this.#nc.request(subject, data, options);
  }

  /** Sends the reply that is owed, whatever the steps did to the message's own address. */
  answer(data: Payload, headers?: MsgHdrs): void {
    this.#addressed().respond(data, headers && { headers });
  }

  refuse(code: number, description: string): void {
    if (!this.owed) return;
    try {
      this.#addressed().respondError(code, description);
    } catch {
      // The description alone can outgrow a small max_payload.
      this.#addressed().respondError(code, description.slice(0, 40));
    }
  }

  #addressed(): MutableMsg {
    const { msg, source } = this;
    if (msg.reply !== source.reply) msg.reply = source.reply;
    if (msg.publisher !== this) msg.publisher = this;
    return msg;
  }
}

const OUTCOMES: Outcomes<Exchange> = {
  ok(job, result) {
    try {
      if (job.owed) job.answer(result.data, replyHeaders(result));
    } catch (error) {
      if (sendError(error) === error) throw error;
      throw new Rejected(500, "the reply is larger than the server's max_payload", {
        cause: error,
      });
    }
  },
  dropped(job) {
    if (!job.owed) return;
    const marked = headers();
    marked.set(DROPPED_HEADER, "true");
    job.answer("", marked);
  },
  failed(job, error) {
    if (error instanceof Rejected) job.refuse(error.code, error.message);
    else job.refuse(500, "internal error");
  },
  abandoned: (job) => job.refuse(503, "the service is stopping"),
};

/**
 * Runs the pipeline on the messages of a subject, and gives each request exactly one reply.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { serve } from "@msgpipe/msgpipe/run";
 *
 * const double = new Pipeline(json<number>(), map((n) => n * 2));
 * const start = (nc: NatsConnection) => serve(nc, double, { subject: "double", queue: "math" });
 * ```
 */
export function serve(
  nc: Connection,
  pipeline: PipelineFn<MutableMsg, Incoming>,
  options: ServeOptions,
): Runner {
  requireMethods("serve: nc", nc, "subscribe");
  requireRunnable("serve", pipeline, options, [
    "subject",
    "queue",
    "maxPending",
    "maxPendingBytes",
  ]);
  const { queue, maxPending = 10_000, maxPendingBytes = 64 * 1024 * 1024 } = options;
  const subjects = [options.subject].flat();
  requireThat(subjects.length, "serve: the number of subjects", "1 or more", 0);
  subjects.forEach((subject, index) => {
    requirePattern("serve: subject", subject);
    const other = subjects.slice(0, index).find((earlier) => overlaps(earlier, subject));
    if (other) {
      throw new TypeError(
        `serve: ${show(other)} and ${show(subject)} overlap, so a message would run twice`,
      );
    }
  });
  if (queue !== undefined) requirePattern("serve: queue", queue);
  requireCount("serve: maxPending", maxPending, 0);
  requireCount("serve: maxPendingBytes", maxPendingBytes, 0);

  const scheduler = new Scheduler(pipeline, options, OUTCOMES);
  const { stats } = scheduler;
  const overloaded = new Rejected(503, "the service is overloaded: its backlog is full");
  let quietUntil = 0;

  function receive(error: Error | null, msg: Msg): void {
    if (error) return lifecycle.fail(error);
    const job = new Exchange(nc, msg);
    const full = stats.pending >= maxPending ||
      scheduler.pendingBytes + job.bytes > maxPendingBytes;
    if (!full || (stats.pending === 0 && scheduler.hasSlot)) return scheduler.submit(job);

    stats.received++;
    stats.shed++;
    // A throw from here would break the client's read loop.
    attempt(
      () => job.refuse(503, overloaded.message),
      () => {},
      (error) => scheduler.report(error, job.msg),
    );
    // Under a flood, the console gets one line a second.
    if (!options.onError && performance.now() < quietUntil) return;
    quietUntil = performance.now() + 1000;
    scheduler.report(overloaded, job.msg);
  }

  const subs = subjects.map((subject) => nc.subscribe(subject, { queue, callback: receive }));
  const lifecycle: Lifecycle = new Lifecycle(scheduler, {
    nc,
    halt: () => Promise.allSettled(subs.map((sub) => sub.drain())),
    close: () => subs.forEach((sub) => sub.unsubscribe()),
  });
  return lifecycle.runner;
}
