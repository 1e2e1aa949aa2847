import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { STEP_PATH } from "../../core/state.ts";
import type { PipelineFn } from "../../core/types.ts";
import type { Connection } from "../../internal/connection.ts";
import { StepPath } from "../../internal/step_path/step_path.ts";
import { feedbackCheck } from "../../run/feedback.ts";
import { Job } from "../../run/job.ts";
import { Lifecycle } from "../../run/lifecycle.ts";
import { logError, type Runner, type RunnerOptions } from "../../run/runner.ts";
import { Scheduler } from "../../run/scheduler.ts";
import type { StoredMsg } from "../stored_msg.ts";
import { listensTo } from "../subject_mapping/stream_routes.ts";
import { type Selection, StreamAccess } from "./stream_access.ts";
import { Tail } from "./tail.ts";

type Options = RunnerOptions & Selection & { signal?: AbortSignal };

/** The runner of `follow`. It passes messages from a `Tail` to the pipeline, no faster than the pipeline goes. */
export class Reader {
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
    options: Options,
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
  async start(): Promise<Runner & { caughtUp: Promise<void> }> {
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
    // With these, `persist` gives each run of the message the same ids, whatever its payloads are.
    msg.runnerScope = job;
    job.msg[STEP_PATH] = new StepPath();
    if (isHistory) this.#history.add(job);
    return job;
  }
}
