import type { Incoming } from "../core/client_types.ts";
import { Dropped } from "../core/errors.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import { blame, isThenable, runSteps, type Step } from "../core/run_steps.ts";
import { throwIfAborted } from "../core/scope.ts";
import type { PipelineFn } from "../core/types.ts";
import { abandon, abort } from "../internal/async/abort.ts";
import { attempt, callHook } from "../internal/async/then.ts";
import { requireThat } from "../internal/options.ts";
import type { RunnerContext, RunnerStats } from "../internal/runner_facts.ts";
import { Backlog } from "./backlog.ts";
import { classify } from "./classify.ts";
import type { Job } from "./job.ts";
import { logError, type RunnerOptions } from "./runner.ts";

/** What a runner does with each outcome. A job keeps its place until a returned promise settles. */
export interface Outcomes<J extends Job> {
  /** If this throws, the job has failed. */
  ok(job: J, result: MutableMsg): unknown;
  dropped(job: J, reason: Dropped): unknown;
  failed(job: J, error: unknown): unknown;
  /** The runner is ending, and will not finish this job. */
  abandoned(job: J): unknown;
  /** There may be room for more. */
  room?(): void;
  /** Awaited before a job that runs alone. If it rejects, the job is abandoned unrun. */
  beforeAlone?(): Promise<unknown>;
}

/** Runs jobs with bounded concurrency, in order within a key. All runners share it. */
export class Scheduler<J extends Job = Job> {
  readonly stats: RunnerStats = {
    state: "running",
    received: 0,
    ok: 0,
    dropped: 0,
    failed: 0,
    retried: 0,
    dead: 0,
    shed: 0,
    inFlight: 0,
    pending: 0,
  };
  readonly concurrency: number;
  /** The jobs in flight that are waiting on a promise. */
  readonly running: Set<J> = new Set();
  pendingBytes = 0;
  paused = false;

  readonly #steps: Step[];
  readonly #options: RunnerOptions;
  readonly #outcomes: Outcomes<J>;
  readonly #backlog = new Backlog();
  readonly #intake = new AbortController();
  readonly #context: RunnerContext;
  #pumping = false;
  #runningAlone = false;
  #closedBy: Error | undefined;
  #onIdle: (() => void)[] = [];

  constructor(
    pipeline: PipelineFn<never, Incoming>,
    options: RunnerOptions & Omit<RunnerContext, "intakeEnded">,
    outcomes: Outcomes<J>,
  ) {
    this.#steps = [pipeline as Step];
    this.#options = options;
    this.#outcomes = outcomes;
    this.#context = { nc: options.nc, queue: options.queue, intakeEnded: this.#intake.signal };
    this.concurrency = options.concurrency ?? 1;
  }

  /** Whether a job with a free key would start now. */
  get hasSlot(): boolean {
    return !this.paused && !this.#runningAlone && this.stats.inFlight < this.concurrency;
  }

  submit(job: J): void {
    this.stats.received++;
    job.runner = this.#context;
    if (this.#closedBy) return void this.#abandon(job, this.#closedBy);
    if (this.#options.key && !job.fault) this.#takeKey(job);
    this.stats.pending++;
    this.pendingBytes += job.bytes;
    this.#backlog.add(job);
    this.pump();
  }

  /** Starts all that may start. A loop, so that synchronous jobs do not grow the stack. */
  readonly pump = (): void => {
    if (this.#pumping) return;
    this.#pumping = true;
    const { stats } = this;
    const { ready } = this.#backlog;
    while (ready.first && this.hasSlot && !(ready.first.alone && stats.inFlight > 0)) {
      this.#start(ready.shift() as J);
    }
    this.#pumping = false;
    this.#outcomes.room?.();
    if (this.#onIdle.length > 0 && stats.inFlight + stats.pending === 0) {
      for (const resolve of this.#onIdle.splice(0)) resolve();
    }
  };

  /** Tells the steps that no more messages will come, so that none waits for them. */
  endIntake(): void {
    this.#intake.abort();
  }

  /** Resolves when it holds nothing. */
  idle(): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle.push(resolve);
      this.pump();
    });
  }

  report(error: unknown, msg?: MutableMsg): void {
    callHook(() => (this.#options.onError ?? logError)(error, msg));
  }

  /** Aborts a running job, and fails it without waiting for its step. */
  giveUp(job: J, reason: Error): void {
    if (job.state !== "running" || !job.work) return;
    abandon(job, reason, job.work);
    this.#failed(job, reason);
  }

  /** Abandons every job that it holds or is given later. Resolves when their outcomes are sent. */
  close(reason: Error): Promise<unknown> {
    this.#closedBy ??= reason;
    const unfinished = [...this.running].filter((job) => job.state === "running");
    for (const job of this.running) abort(job, reason);
    for (const job of unfinished) {
      this.running.delete(job);
      this.stats.inFlight--;
    }
    const waiting = this.#backlog.clear() as J[];
    this.stats.pending = this.pendingBytes = 0;
    const abandoned = [...unfinished, ...waiting].map((job) => this.#abandon(job, reason));
    return Promise.all([...abandoned, this.idle()]);
  }

  #abandon(job: J, reason: Error): void | Promise<void> {
    job.finish();
    this.stats.failed++;
    const sent = attempt(
      () => this.#outcomes.abandoned(job),
      () => {},
      (error) => this.report(error, job.msg),
    );
    this.report(reason, job.msg);
    return sent;
  }

  #takeKey(job: J): void {
    try {
      const key: unknown = this.#options.key!(job.msg);
      if (key === undefined || key === null) return;
      if (isThenable(key)) key.then(undefined, () => {});
      requireThat(typeof key !== "object", "the result of key", "text or a number", key);
      job.key = String(key);
    } catch (error) {
      job.fault = { error: blame(error, "key") };
    }
  }

  #start(job: J): void {
    job.start();
    this.stats.pending--;
    this.pendingBytes -= job.bytes;
    this.stats.inFlight++;
    this.#runningAlone = job.alone;
    if (job.fault) return this.#failed(job, job.fault.error);
    let result;
    try {
      result = job.alone ? this.#runAlone(job) : runSteps(this.#steps, job.msg);
    } catch (error) {
      return this.#failed(job, error);
    }
    if (result instanceof MutableMsg) return this.#resolved(job, result);
    job.work = result;
    this.running.add(job);
    result.then(
      (msg) => job.state === "running" && this.#resolved(job, msg),
      (error) => job.state === "running" && this.#failed(job, error),
    );
  }

  async #runAlone(job: J): Promise<MutableMsg> {
    try {
      await this.#outcomes.beforeAlone?.();
    } catch (error) {
      if (job.state === "running") {
        job.settle();
        this.#finish(job, "failed", this.#outcomes.abandoned(job));
      }
      throw error;
    }
    throwIfAborted(job);
    return runSteps(this.#steps, job.msg);
  }

  #resolved(job: J, result: MutableMsg): void {
    job.settle();
    let settling;
    try {
      settling = this.#outcomes.ok(job, result);
    } catch (error) {
      return this.#failed(job, error);
    }
    this.#finish(job, "ok", settling);
  }

  #failed(job: J, thrown: unknown): void {
    const error = classify(thrown);
    job.settle();
    const dropped = error instanceof Dropped;
    if (!dropped) this.report(error, job.msg);
    let settling;
    try {
      settling = dropped ? this.#outcomes.dropped(job, error) : this.#outcomes.failed(job, error);
    } catch (error) {
      this.report(error, job.msg);
    }
    this.#finish(job, dropped ? "dropped" : "failed", settling);
  }

  #finish(job: J, outcome: "ok" | "dropped" | "failed", settling?: unknown): void {
    if (isThenable(settling)) {
      this.running.add(job);
      settling.then(() => this.#finish(job, outcome), (error) => {
        if (outcome === "ok") return this.#failed(job, error);
        this.report(error, job.msg);
        this.#finish(job, outcome);
      });
      return;
    }
    if (this.running.size > 0) this.running.delete(job);
    job.finish();
    this.stats[outcome]++;
    this.stats.inFlight--;
    this.#runningAlone = false;
    this.#backlog.release(job, this.pump);
    this.pump();
  }
}
