import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Scope } from "../../core/scope.ts";
import type { PipelineFn } from "../../core/types.ts";
import { abort, sleep } from "../../internal/async/abort.ts";
import { backoffOf } from "../../internal/async/backoff.ts";
import type { Connection } from "../../internal/connection.ts";
import { Job } from "../../run/job.ts";
import { Lifecycle } from "../../run/lifecycle.ts";
import type { Runner, RunnerOptions } from "../../run/runner.ts";
import { Scheduler } from "../../run/scheduler.ts";
import { isUp } from "../../internal/watch.ts";
import { Tail } from "./tail.ts";

type Messages = AsyncIterable<js.JsMsg>;

/** Feeds a pipeline from a `Tail`, no faster than it goes, and opens the tail again when it ends. */
export class Reader {
  readonly #nc: Connection;
  readonly #tail: Tail;
  readonly #scheduler: Scheduler;
  #lifecycle!: Lifecycle;
  /** Aborted when the runner takes no more, which ends a wait between two attempts. */
  readonly #intake: Scope = { source: undefined };
  /** The messages of the history that the pipeline has not finished. */
  readonly #history = new Set<Job>();
  #catchUp: (() => void) | undefined;
  #wake: (() => void) | undefined;

  constructor(
    nc: Connection,
    manager: js.JetStreamManager,
    pipeline: PipelineFn<MutableMsg, Incoming>,
    options: RunnerOptions & ConstructorParameters<typeof Tail>[1],
  ) {
    const finished = (job: Job) => void this.#history.delete(job);
    this.#nc = nc;
    this.#tail = new Tail(manager, options, () => this.#changed());
    this.#scheduler = new Scheduler(pipeline, { ...options, nc }, {
      ok: finished,
      dropped: finished,
      failed: finished,
      abandoned() {},
      again: (job) => {
        const next = new Job(job.source);
        if (this.#history.delete(job)) this.#history.add(next);
        return next;
      },
      room: () => this.#changed(),
    });
  }

  /** Starts to read. Throws if the first consumer cannot be made. */
  async start(): Promise<Runner & { caughtUp: Promise<void> }> {
    const first = await this.#tail.open();
    this.#lifecycle = new Lifecycle(this.#scheduler, {
      nc: this.#nc,
      watcher: {
        connected: (up) => up ? this.#changed() : this.#tail.close(),
        denied: (error) => this.#tail.pullsFrom(error.subject) && this.#lifecycle.fail(error),
      },
      halt: () => {
        abort(this.#intake, new Error("the runner was stopped"));
        this.#tail.close();
        this.#changed();
      },
    });
    const { runner } = this.#lifecycle;
    const caughtUp = new Promise<void>((resolve, reject) => {
      this.#catchUp = resolve;
      runner.done.then(() => reject(new Error("follow was stopped before it caught up")), reject);
    });
    // Nobody has to await it.
    caughtUp.catch(() => {});
    this.#read(first).catch((error) => this.#lifecycle.active && this.#lifecycle.fail(error));
    return { ...runner, caughtUp };
  }

  async #read(first: Messages): Promise<void> {
    for (let messages: Messages | undefined = first; messages; messages = await this.#reopen()) {
      this.#changed();
      for await (const msg of messages) {
        if (!this.#hasRoom()) await this.#until(() => this.#hasRoom());
        if (!this.#lifecycle.active) break;
        this.#submit(msg);
      }
      this.#tail.close();
    }
  }

  #submit(msg: js.JsMsg): void {
    const isHistory = !this.#tail.pastHistory;
    if (!this.#tail.advance(msg)) return this.#changed();
    const job = new Job(msg);
    if (isHistory) this.#history.add(job);
    this.#scheduler.submit(job);
  }

  /** Tries until there is a new consumer. Returns `undefined` if the runner has stopped. */
  async #reopen(): Promise<Messages | undefined> {
    const delayAfter = backoffOf("follow", undefined, 100);
    for (let failures = 1;; failures++) {
      await this.#until(() => isUp(this.#nc) && this.#hasRoom());
      if (!this.#lifecycle.active) return undefined;
      try {
        const messages = await this.#tail.open();
        // The runner may have stopped, or the link dropped, while the consumer was being made.
        if (!this.#lifecycle.active || !isUp(this.#nc)) this.#tail.close();
        this.#lifecycle.setStalled(false);
        return messages;
      } catch (error) {
        if (!this.#lifecycle.active) return undefined;
        if ((error as { code?: unknown }).code === "STREAM_NOT_FOUND") throw error;
        this.#lifecycle.setStalled(true);
        // One failure is usual while a server starts. An outage is reported once.
        if (failures === 2) this.#scheduler.report(error);
        await sleep(this.#intake, delayAfter(failures));
      }
    }
  }

  /** No more messages wait than can run at once. So with one slot, none passes a postponed one. */
  #hasRoom(): boolean {
    const { hasSlot, stats, concurrency } = this.#scheduler;
    return hasSlot && stats.pending < concurrency;
  }

  /** Waits until the condition holds, or the runner takes no more. */
  async #until(condition: () => boolean): Promise<void> {
    while (this.#lifecycle.active && !condition()) {
      await new Promise<void>((resolve) => this.#wake = resolve);
    }
  }

  #changed(): void {
    this.#wake?.();
    if (this.#tail.pastHistory && this.#history.size === 0) this.#catchUp?.();
  }
}
