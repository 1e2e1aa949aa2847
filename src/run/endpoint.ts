import type { Incoming } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { failedStep } from "../core/run_steps.ts";
import type { PipelineFn } from "../core/types.ts";
import { Deadlines } from "../internal/async/deadlines.ts";
import { attempt } from "../internal/async/then.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { requireCount, requireDelay, requireMethods } from "../internal/options.ts";
import { Exchange, REPLIES, type Request, WaitedTooLong } from "./exchange.ts";
import { feedbackCheck } from "./feedback.ts";
import { Lifecycle } from "./lifecycle.ts";
import { logError, requireRunnable, type Runner, type RunnerOptions } from "./runner.ts";
import { Scheduler } from "./scheduler.ts";

/** Options for {@linkcode endpoint}. */
export interface EndpointOptions extends RunnerOptions {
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
  /** How long a request may wait for its turn, in milliseconds. Past that it gets a 503. */
  maxWaitMs?: number;
}

/** A runner that is given its messages. */
export interface Endpoint extends Runner {
  /** The callback for a subscription, or for an endpoint of a NATS micro service. */
  readonly handler: (error: Error | null, msg: Request) => void;
}

/** Whether `rateLimit` has turned the request away. */
function isOverLimit(error: unknown): boolean {
  return error instanceof Rejected && failedStep(error) === "rateLimit" && error.code === 503;
}

/** What `serve` and `endpoint` share: a bounded backlog, and one reply to each request. */
export function answering(
  owner: string,
  nc: Connection,
  pipeline: PipelineFn<MutableMsg, Incoming>,
  options: EndpointOptions & {
    subject?: string | readonly string[];
    queue?: string;
    reply?: boolean;
  },
  subscribe: (handler: Endpoint["handler"]) => Subscription[],
): Endpoint {
  requireMethods(`${owner}: nc`, nc, "publish", "subscribe");
  const { maxPending = 10_000, maxPendingBytes = 64 * 1024 * 1024 } = options;
  requireCount(`${owner}: maxPending`, maxPending, 0);
  requireCount(`${owner}: maxPendingBytes`, maxPendingBytes, 0);
  if (options.maxWaitMs !== undefined) requireDelay(`${owner}: maxWaitMs`, options.maxWaitMs);
  const { maxWaitMs = Infinity } = options;
  const service = {
    nc,
    onlyListens: options.reply === false,
    maxWaitMs,
    deadlines: new Deadlines(),
  };

  let quietUntil = 0;
  /** Under a flood of refusals, the console gets one line a second. */
  function logQuietly(error: unknown, msg?: MutableMsg): void {
    if (error === refusal || error instanceof WaitedTooLong || isOverLimit(error)) {
      if (performance.now() < quietUntil) return;
      quietUntil = performance.now() + 1000;
    }
    logError(error, msg);
  }

  const onError = options.onError ?? logQuietly;
  const noteSend = feedbackCheck(owner, {
    nc,
    subjects: [options.subject ?? []].flat(),
    fix: "subscribe to a narrower subject",
    report: (error) => scheduler.report(error),
  });
  const scheduler: Scheduler<Exchange> = new Scheduler(pipeline, {
    ...options,
    nc,
    onError,
    noteSend,
    maxPending,
    maxPendingBytes,
  }, REPLIES);
  const { stats } = scheduler;
  let refusal = new Rejected(503, "the service is overloaded: its backlog is full");
  let halted = false;

  function isFull(job: Exchange): boolean {
    return stats.pending >= maxPending || scheduler.pendingBytes + job.bytes > maxPendingBytes ||
      scheduler.wouldCrowdOut(job);
  }

  function handler(error: Error | null, msg: Request): void {
    if (error) return lifecycle.fail(error);
    const job = new Exchange(service, msg);
    // A request is never refused to give the event loop a turn: with a slot free, work goes on.
    let full = isFull(job);
    while (full && scheduler.startEarly()) full = isFull(job);
    if (!halted && (!full || (stats.pending === 0 && scheduler.hasSlot))) {
      scheduler.submit(job);
      return job.limitWait();
    }

    scheduler.countShed();
    // A throw from here would break the client's read loop.
    attempt(
      () => job.refuse(503, refusal.message),
      () => {},
      (error) => scheduler.report(error, job.msg),
    );
    scheduler.report(refusal, job.msg);
  }

  const subs = subscribe(handler);
  const lifecycle: Lifecycle = new Lifecycle(scheduler, {
    nc,
    watcher: {
      // Not the runner's end: a requester chooses the reply subject, and others share the connection.
      denied: (error) => error.operation === "publish" && scheduler.report(error),
    },
    async halt() {
      await Promise.allSettled(subs.map((sub) => sub.drain()));
      halted = true;
      refusal = new Rejected(503, "the service is stopping");
    },
    close: () => subs.forEach((sub) => sub.unsubscribe()),
  });
  return { ...lifecycle.runner, handler };
}

/**
 * As `serve`, for a subscription that something else owns, such as a NATS micro service.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { endpoint } from "@msgpipe/msgpipe/run";
 *
 * function start(nc: NatsConnection) {
 *   const { handler } = endpoint(nc, new Pipeline(json<number>(), map((n) => n * 2)));
 *   return nc.subscribe("double", { callback: handler });
 * }
 * ```
 */
export function endpoint(
  nc: Connection,
  pipeline: PipelineFn<MutableMsg, Incoming>,
  options: EndpointOptions = {},
): Endpoint {
  requireRunnable("endpoint", pipeline, options, ["maxPending", "maxPendingBytes", "maxWaitMs"]);
  return answering("endpoint", nc, pipeline, options, () => []);
}
