import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { PipelineFn } from "../../core/types.ts";
import type { Connection } from "../../internal/connection.ts";
import { requireMethods, requireThat } from "../../internal/options.ts";
import { requirePattern } from "../../internal/subjects.ts";
import { feedbackCheck } from "../../run/feedback.ts";
import { Job } from "../../run/job.ts";
import { Lifecycle } from "../../run/lifecycle.ts";
import { logError, requireRunnable, type Runner, type RunnerOptions } from "../../run/runner.ts";
import { Scheduler } from "../../run/scheduler.ts";
import { type JetStreamOptions, managerOf } from "../manager.ts";
import type { StoredMsg } from "../stored_msg.ts";
import { listensTo } from "../subject_mapping/stream_routes.ts";
import type { From } from "./position.ts";
import { StreamAccess } from "./stream_access.ts";
import { Tail } from "./tail.ts";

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

/** The runner of `follow`. It passes messages from a `Tail` to the pipeline, no faster than the pipeline goes. */
class Reader {
  readonly #tail: Tail;
  readonly #scheduler: Scheduler<Job<StoredMsg>>;
  readonly #lifecycle: Lifecycle;
  readonly #signal: AbortSignal | undefined;
  /** The messages of the history that the pipeline has not finished. */
  readonly #history = new Set<Job>();
  /** Resolves `caughtUp`. It is unset until the start has succeeded. */
  #catchUp: (() => void) | undefined;
  #isSubmitting = false;

  constructor(
    nc: Connection,
    manager: js.JetStreamManager,
    pipeline: PipelineFn<MutableMsg, Incoming>,
    options: FollowOptions,
  ) {
    const { signal } = options;
    this.#signal = signal;
    const finished = (job: Job) => void this.#history.delete(job);
    // Work that an abort gives up is no failure.
    const onError = (error: unknown, msg?: MutableMsg) =>
      signal?.aborted || (options.onError ?? logError).call(options, error, msg);
    const access = new StreamAccess(nc, manager, options);
    const noteSend = feedbackCheck("follow", {
      nc,
      subjects: [options.subject ?? ">"],
      receives: (subject) => !!access.config && listensTo(access.config, subject),
      fix: "give a subject that leaves it out",
      report: (error) => this.#scheduler.report(error),
    });
    this.#scheduler = new Scheduler<Job<StoredMsg>>(
      pipeline,
      { ...options, nc, onError, noteSend },
      {
        ok: finished,
        dropped: finished,
        failed: finished,
        abandoned() {},
        again: (job) => this.#jobOf(job.source.again(), this.#history.delete(job)),
        room: () => this.#submitMore(),
      },
    );

    this.#tail = new Tail(nc, access, {
      isPaused: () => this.#scheduler.paused || !this.#lifecycle.active,
      changed: () => this.#submitMore(),
      setStalled: (stalled) => this.#lifecycle.setStalled(stalled),
      report: (error) => this.#scheduler.report(error),
      fail: (cause) => this.#lifecycle.active && this.#lifecycle.fail(cause),
    });
    this.#lifecycle = new Lifecycle(this.#scheduler, {
      nc,
      watcher: {
        connected: () => this.#tail.linkChanged(),
        denied: (error) => this.#tail.pullsFrom(error.subject) && this.#lifecycle.fail(error),
      },
      halt: () => this.#tail.halt(),
      close: () => access.close(),
    });
  }

  /** Starts to read. Throws, and leaves nothing behind, if the first consumer cannot be made. */
  async start(): Promise<Follower> {
    const { runner } = this.#lifecycle;
    this.#stopOnAbort();
    try {
      await this.#tail.start(this.#signal !== undefined);
      this.#signal?.throwIfAborted();
      // The connection was closed.
      if (!this.#lifecycle.active) await runner.done;
    } catch (error) {
      await this.#lifecycle.drain(0);
      throw error;
    }
    const caughtUp = new Promise<void>((resolve, reject) => {
      this.#catchUp = resolve;
      runner.done.then(() => reject(new Error("follow was stopped before it caught up")), reject);
    });
    // Nobody has to await it.
    caughtUp.catch(() => {});
    this.#submitMore();
    return { ...runner, caughtUp };
  }

  #stopOnAbort(): void {
    const signal = this.#signal;
    if (!signal) return;
    const stop = () => {
      this.#lifecycle.drain(0);
      // Now, and not at the lifecycle's next turn, so that no step starts after the abort.
      this.#scheduler.close(new Error("given up: follow was aborted", { cause: signal.reason }));
    };
    const forget = () => signal.removeEventListener("abort", stop);
    signal.addEventListener("abort", stop);
    this.#lifecycle.runner.done.then(forget, forget);
  }

  /** Submits what there is room for, and asks for more. */
  #submitMore(): void {
    // A job that finishes at once leads back here.
    if (this.#isSubmitting) return;
    this.#isSubmitting = true;
    const tail = this.#tail;
    while (!tail.isEmpty && this.#lifecycle.active && this.#hasRoom()) {
      const isHistory = tail.hasHistory;
      this.#scheduler.submit(this.#jobOf(tail.take(), isHistory));
    }
    this.#isSubmitting = false;
    tail.pull();
    if (this.#history.size === 0 && !tail.hasHistory) this.#catchUp?.();
  }

  /** No more messages wait than can run at once. So with one slot, none passes a postponed one. */
  #hasRoom(): boolean {
    const { hasSlot, stats, concurrency } = this.#scheduler;
    return hasSlot && stats.pending < concurrency;
  }

  #jobOf(msg: StoredMsg, isHistory: boolean): Job<StoredMsg> {
    const job = new Job(msg);
    // With this, `persist` gives each run of the message the same ids, whatever its payloads are.
    msg.runnerScope = job;
    if (isHistory) this.#history.add(job);
    return job;
  }
}
