import { Dropped, Postponed, Rejected } from "../core/errors.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import { Pipeline } from "../core/pipeline.ts";
import {
  callStep,
  failedStep,
  isThenable,
  noteFailedStep,
  runSteps,
  type Step,
} from "../core/run_steps.ts";
import { throwIfAborted } from "../core/scope.ts";
import { abandon, abort } from "../internal/async/abort.ts";
import { IdTable } from "../internal/async/id_table.ts";
import type { Call } from "../internal/define_step.ts";
import { reworded } from "../internal/error_reply.ts";
import { headerError } from "../internal/headers.ts";
import { show } from "../internal/text/show.ts";
import type { Job } from "./job.ts";

/** How a run has ended. */
export type JobOutcome = "ok" | "dropped" | "failed";

/** What a runner does with each outcome. A job keeps its slot until a returned promise settles. */
export interface Outcomes<J extends Job> {
  /** If this throws, the job has failed. */
  ok(job: J, result: MutableMsg): unknown;
  dropped(job: J, reason: Dropped): unknown;
  failed(job: J, error: unknown): unknown;
  /** The runner is ending, and will not finish this job. */
  abandoned(job: J): unknown;
  /** Makes a new job for the same message, as it arrived. */
  again(job: J, notBefore: number): J;
  /** Whether an abandoned message is safe with its source, so that one never run needs no report. */
  readonly naksAbandoned?: boolean;
  /** There may be room for more. */
  room?(): void;
  /** Called when a job has its turn. With `true`, it keeps its key and waits for `wake`. */
  holdsBack?(job: J): boolean;
  /** Called as a job is about to start. With `false`, it is withdrawn unprocessed. */
  mayStart?(job: J): boolean;
}

/** What an executor needs of its scheduler. */
interface Host<J extends Job> {
  report(error: unknown, msg?: MutableMsg): void;
  runAgain(job: J, ms: number): void;
  finished(job: J, outcome: JobOutcome | undefined): void;
}

/** Takes a job through the pipeline, and then through what its runner does with the outcome. */
export class Executor<J extends Job> {
  /** The jobs in flight that are waiting on a promise. */
  readonly running: IdTable<J> = new IdTable();
  readonly #call: Call;
  readonly #outcomes: Outcomes<J>;
  readonly #host: Host<J>;

  constructor(pipeline: Step, outcomes: Outcomes<J>, host: Host<J>) {
    const steps = [pipeline];
    // A pipeline checks what its steps return. Doing that again would cost a promise and a copy.
    this.#call = pipeline instanceof Pipeline
      ? (msg) => callStep(pipeline as Call, msg)
      : (msg) => runSteps(steps, msg);
    this.#outcomes = outcomes;
    this.#host = host;
  }

  /** If no step returns a promise, the job has finished by the time that this returns. */
  run(job: J): void {
    job.start();
    if (job.fault) return this.#failed(job, job.fault.error);
    let result;
    try {
      result = job.isolation ? this.#runIsolated(job) : this.#call(job.msg);
    } catch (error) {
      return this.#failed(job, error);
    }
    if (result instanceof MutableMsg) return this.#resolved(job, result);
    this.#await(job, result);
  }

  /** Aborts a running job, and fails it without waiting for its step. */
  giveUp(job: J, reason: Error): void {
    if (job.state !== "running" || !job.work) return;
    abandon(job, reason, job.work);
    this.#failed(job, reason);
  }

  /** Aborts every job. Returns those still in the pipeline, whose results will be ignored. */
  abortAll(reason: Error): J[] {
    const unfinished = this.running.values().filter((job) => job.state === "running");
    for (const job of this.running.values()) abort(job, reason);
    for (const job of unfinished) this.running.delete(job);
    return unfinished;
  }

  async #runIsolated(job: J): Promise<MutableMsg> {
    try {
      await job.isolation!.before();
    } catch (error) {
      if (job.state === "running") {
        job.state = "settling";
        this.#finish(job, "failed", this.#outcomes.abandoned(job));
      }
      throw error;
    }
    throwIfAborted(job);
    if (job.fault) throw job.fault.error;
    return this.#call(job.msg);
  }

  #await(job: J, work: Promise<MutableMsg>): void {
    job.work = work;
    if (!this.running.has(job)) this.running.add(job);
    work.then(
      (msg) => job.state === "running" && this.#resolved(job, msg),
      (error) => job.state === "running" && this.#failed(job, error),
    );
  }

  /** Does the work that a step has left for the end, which counts as part of the run. */
  async #commit(job: J, result: MutableMsg | Dropped): Promise<MutableMsg> {
    const commit = job.commit!;
    job.commit = undefined;
    await commit();
    if (result instanceof Dropped) throw result;
    return result;
  }

  #resolved(job: J, result: MutableMsg): void {
    if (job.commit) return this.#await(job, this.#commit(job, result));
    job.state = "settling";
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
    if (job.commit && error instanceof Dropped) return this.#await(job, this.#commit(job, error));
    job.state = "settling";
    if (error instanceof Postponed) {
      this.#host.runAgain(job, error.ms);
      return this.#finish(job);
    }
    const dropped = error instanceof Dropped;
    if (!dropped) this.#host.report(error, job.msg);
    let settling;
    try {
      settling = dropped ? this.#outcomes.dropped(job, error) : this.#outcomes.failed(job, error);
    } catch (error) {
      this.#host.report(error, job.msg);
    }
    this.#finish(job, dropped ? "dropped" : "failed", settling);
  }

  /** Ends the job once its outcome is sent. With no outcome, it was postponed. */
  #finish(job: J, outcome?: JobOutcome, settling?: unknown): void {
    // Were the next job to crash the process before this is known, this one would be suspected.
    if (job.isolation && !isThenable(settling) && !job.isolationEnded) {
      job.isolationEnded = true;
      settling = job.isolation.after();
    }
    if (isThenable(settling)) return this.#finishAfter(settling, job, outcome);
    this.running.delete(job);
    job.finish();
    this.#host.finished(job, outcome);
  }

  #finishAfter(settling: PromiseLike<unknown>, job: J, outcome: JobOutcome | undefined): void {
    if (!this.running.has(job)) this.running.add(job);
    settling.then(() => this.#finish(job, outcome), (error) => {
      if (outcome === "ok") return this.#failed(job, error);
      this.#host.report(error, job.msg);
      this.#finish(job, outcome);
    });
  }
}

/** The error as a runner treats it. Most stay as they are; a replacement keeps the failed step. */
function classify(error: unknown): unknown {
  const known = fromOtherCopy(error) ?? invalidDelay(error) ?? headerError(error);
  const step = failedStep(error);
  return known !== error && step ? noteFailedStep(known, step) : known;
}

/** A wait that is no number, as from a missing `Retry-After`, would run the message in a hot loop. */
function invalidDelay(error: unknown): Error | undefined {
  if (!(error instanceof Postponed) || (typeof error.ms === "number" && !Number.isNaN(error.ms))) {
    return;
  }
  return new TypeError(`Postponed: ms must be a number, not ${show(error.ms)}`, { cause: error });
}

/** A second copy of msgpipe in the program has error classes of its own. */
function fromOtherCopy(error: unknown): Error | undefined {
  const isOurs = [Dropped, Rejected, Postponed].some((own) => error instanceof own);
  if (isOurs || !(error instanceof Error)) return;
  const { name, code, ms, message } = error as Error & { code?: unknown; ms?: unknown };
  if (name === "Postponed" && typeof ms === "number") return new Postponed(ms);
  if (name === "Dropped") return new Dropped(message);
  if (name === "Rejected" && typeof code === "number") return reworded(error as Rejected, message);
}
