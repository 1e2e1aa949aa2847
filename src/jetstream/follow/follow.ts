import type { Incoming } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { PipelineFn } from "../../core/types.ts";
import type { Connection } from "../../internal/connection.ts";
import { requireMethods, requireThat } from "../../internal/options.ts";
import { requirePattern } from "../../internal/subjects.ts";
import { requireRunnable, type Runner, type RunnerOptions } from "../../run/runner.ts";
import { type JetStreamOptions, managerOf } from "../manager.ts";
import type { From } from "./first_sequence.ts";
import { Reader } from "./reader.ts";

/** Options for {@linkcode follow}. */
export interface FollowOptions extends RunnerOptions {
  /** The stream's name. */
  stream: string;
  /** Only the messages whose subjects match this. */
  subject?: string;
  /**
   * Where to start: `"start"`, `"new"`, `"last"`, `"lastPerSubject"`, a sequence or a time.
   * With a time, a memory stream that has gaps is read from its start, and the older messages are
   * skipped in the client.
   * @default "start"
   */
  from?: From;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
  /**
   * An abort stops the follower at once, or rejects its start with the signal's reason. With a
   * signal, the start waits for a connection that is down.
   * Without one, the start fails after the client's JetStream timeout. On an abort, `msg.signal`
   * aborts, no further step starts, and `done` resolves. The consumer is deleted, after the
   * reconnect if the connection is down.
   */
  signal?: AbortSignal;
}

/** A runner that follows a stream. */
export interface Follower extends Runner {
  /** Resolves when the pipeline has finished the history. Rejects if the runner ends before that. */
  readonly caughtUp: Promise<void>;
}

const STARTS: readonly unknown[] = ["start", "new", "last", "lastPerSubject"];

/**
 * Runs the pipeline on a stream's history and then on its new messages, each once and in order.
 * Nothing is acked or retried, and the server keeps no position.
 *
 * Its consumer keeps within the limits of the server and the stream. While a lost one cannot be
 * replaced, it tries with a backoff, the state is `reconnecting`, and `onError` hears the cause
 * once. A consumer that could not be deleted expires within five minutes.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, tap } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { follow } from "@msgpipe/msgpipe/jetstream";
 *
 * const show = new Pipeline(json(), tap((order) => console.log(order)));
 * const start = (nc: NatsConnection) => follow(nc, show, { stream: "ORDERS" });
 * ```
 */
export async function follow(
  nc: Connection,
  pipeline: PipelineFn<MutableMsg, Incoming>,
  options: FollowOptions,
): Promise<Follower> {
  requireMethods("follow: nc", nc, "publish", "subscribe");
  requireRunnable("follow", pipeline, options, [
    "stream",
    "subject",
    "from",
    "jetstream",
    "signal",
  ]);
  const { subject, from = "start", signal } = options;
  if (signal !== undefined) requireMethods("follow: signal", signal, "throwIfAborted");
  if (subject !== undefined) requirePattern("follow: subject", subject);
  const isStart = from instanceof Date
    ? !Number.isNaN(from.getTime())
    : STARTS.includes(from) || (Number.isSafeInteger(from) && from as number >= 1);
  requireThat(
    isStart,
    "follow: from",
    `${STARTS.join(", ")}, a sequence from 1 or a valid Date`,
    from,
  );

  const manager = await managerOf(nc, options.jetstream);
  signal?.throwIfAborted();
  return await new Reader(nc, manager, pipeline, options).start();
}
