import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { Step } from "../core/run_steps.ts";
import type { PipelineFn } from "../core/types.ts";
import { Condition } from "../internal/async/condition.ts";
import { attempt, callHook } from "../internal/async/then.ts";
import { TimeSlice } from "../internal/async/time_slice.ts";
import type { RunnerContext, RunnerStats } from "../internal/runner_facts.ts";
import { Backlog } from "./backlog.ts";
import { Executor, type JobOutcome, type Outcomes } from "./executor.ts";
import type { Job, JobSource } from "./job.ts";
import { logError, type RunnerOptions } from "./runner.ts";

/** How much may wait, for a runner that turns the rest away. */
interface BacklogLimits {
  maxPending?: number;
  maxPendingBytes?: number;
}

/** The stats that say how things stand, and count no jobs. */
type Status = "state" | "outage" | "scopesDown" | "partitions" | "parkedKeys" | "parkedMessages";

/** The share of such a backlog that postponed jobs may fill. The rest is kept for other keys. */
const NEARLY_FULL = 0.9;

/**
 * Decides when each job starts: with bounded concurrency, and in order within a key. It is the only
 * writer of the runner's stats, so that they always add up.
 */
export class Scheduler<J extends Job = Job> {
  readonly #stats: RunnerStats = {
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
  readonly stats: Readonly<RunnerStats> = this.#stats;
  readonly concurrency: number;
  readonly timeSlice: TimeSlice = new TimeSlice();
  pendingBytes = 0;
  paused = false;
  /** The source of the jobs that name none. */
  readonly jobSource: JobSource = { name: "", deferred: 0, heldKeys: 0 };

  readonly #options: RunnerOptions & BacklogLimits;
  readonly #keyOf: RunnerOptions["key"];
  readonly #outcomes: Outcomes<J>;
  readonly #executor: Executor<J>;
  readonly #backlog = new Backlog(() => this.pump());
  readonly #intake = new AbortController();
  readonly #context: RunnerContext;
  #retriesInFlight = 0;
  /** How many of the `pending` are jobs that were set aside. */
  #setAside = 0;
  #pumping = false;
  /** Whether the ready jobs wait for the next time slice. */
  #awaitsSlice = false;
  #stopping = false;
  #runsIsolated = false;
  #closedBy: Error | undefined;
  readonly #abandoning: unknown[] = [];
  readonly #becameIdle = new Condition();

  constructor(
    pipeline: PipelineFn<never, Incoming>,
    options:
      & RunnerOptions
      & BacklogLimits
      & Pick<RunnerContext, "nc" | "queue" | "ordered" | "triesAlone" | "noteSend">,
    outcomes: Outcomes<J>,
  ) {
    this.#executor = new Executor(pipeline as Step, outcomes, this);
    this.#options = options;
    this.#keyOf = options.key?.bind(options);
    this.#outcomes = outcomes;
    const { nc, queue, ordered, triesAlone, noteSend } = options;
    this.#context = {
      nc,
      queue,
      ordered,
      triesAlone,
      noteSend,
      pipeline: pipeline as Step,
      timeSlice: this.timeSlice,
      intakeEnded: this.#intake.signal,
      isNearlyFull: () => this.#isNearlyFull,
      report: (error, msg) => this.report(error, msg),
    };
    this.concurrency = options.concurrency ?? 1;
  }

  /** Whether a job with a free key would start now. */
  get hasSlot(): boolean {
    return this.#hasFreeSlot() && !(this.#awaitsSlice && this.#backlog.ready.first);
  }

  /** Not a getter: Node 20 does not optimise private ones, and this runs for every message. */
  #hasFreeSlot(): boolean {
    return !this.paused && !this.#runsIsolated && this.#stats.inFlight < this.concurrency;
  }

  /** Whether all the jobs in flight have run before. */
  get runsOnlyRetries(): boolean {
    return this.#retriesInFlight === this.#stats.inFlight;
  }

  /** Whether all the jobs that wait for a slot have run before, or if none waits, all that run. */
  get hasOnlyRetries(): boolean {
    const { size, retries } = this.#backlog.ready;
    return size > 0 ? retries === size : this.#retriesInFlight > 0 && this.runsOnlyRetries;
  }

  get #isNearlyFull(): boolean {
    const { maxPending = Infinity, maxPendingBytes = Infinity } = this.#options;
    return this.#stats.pending >= maxPending * NEARLY_FULL ||
      this.pendingBytes >= maxPendingBytes * NEARLY_FULL;
  }

  /**
   * Whether a new job would take the last room in the backlog, only to wait behind a postponed one.
   */
  wouldCrowdOut(job: J): boolean {
    if (!this.#keyOf || !this.#backlog.hasDeferred || !this.#isNearlyFull) return false;
    this.assignKey(job);
    return this.#backlog.isDeferred(job);
  }

  submit(job: J): void {
    if (this.#setAside === 0) this.#stats.received++;
    else this.#countSetAside(-1);
    if (this.#closedBy) return void this.#abandon(job, this.#closedBy);
    this.#enqueue(job);
    this.#backlog.add(job);
    this.pump();
  }

  /** Counts a message that was turned away, and never submitted. */
  countShed(): void {
    this.#stats.received++;
    this.#stats.shed++;
  }

  /** Counts what became of a failed job's message, which only its runner knows. */
  countFate(fate: "retried" | "dead"): void {
    this.#stats[fate]++;
  }

  /** Sets those of the stats that are not counts. */
  show(status: Partial<Pick<RunnerStats, Status>>): void {
    Object.assign(this.#stats, status);
  }

  /** As `runAgain`, for a job that has failed. The stats count that as a redelivery. */
  retry(job: J, ms: number): void {
    this.#stats.retried++;
    this.#stats.received++;
    this.runAgain(job, ms);
  }

  /**
   * Has a job that is settling run again after `ms`. It keeps its key, and its turn in that key.
   */
  runAgain(job: J, ms: number): void {
    // Never at once: a synchronous step that keeps failing would never let the event loop turn.
    const notBefore = performance.now() + Math.max(1, ms);
    const next = this.#outcomes.again(job, notBefore);
    next.jobSource = job.jobSource;
    next.key = job.key;
    next.notBefore = notBefore;
    if (this.#closedBy) this.#abandon(next, this.#closedBy);
    else {
      this.#enqueue(next);
      this.#backlog.addAgain(next);
    }
  }

  /** Whether the job waits for more than a slot, or the end of a run. */
  isDeferred(job: Job): boolean {
    return this.#backlog.isDeferred(job);
  }

  /** The jobs in flight that are waiting on a promise. */
  running(): J[] {
    return this.#executor.running.values();
  }

  /** Aborts a running job, and fails it without waiting for its step. */
  giveUp(job: J, reason: Error): void {
    this.#executor.giveUp(job, reason);
  }

  /** Gives their turn to jobs that are held back, or wait for their time. */
  wake(jobs: Iterable<Job>): void {
    for (const job of jobs) this.#backlog.wake(job);
    this.pump();
  }

  /** Takes out waiting jobs, with those behind them, for their source to nak or submit again. */
  withdraw(matches: (job: J) => boolean): void {
    for (const job of this.#remove(matches)) this.#countWithdrawn(job);
  }

  /**
   * As `withdraw`, for messages that will be submitted again and have not failed. They stay
   * `pending`, and as many later jobs take their place in the stats.
   */
  setAside(matches: (job: J) => boolean): J[] {
    const jobs = this.#remove(matches);
    for (const job of jobs) job.finish();
    this.#countSetAside(jobs.length);
    return jobs;
  }

  /** Counts as withdrawn all that is set aside, since it may not come back. */
  withdrawSetAside(): void {
    this.#stats.failed += this.#setAside;
    this.#stats.retried += this.#setAside;
    this.#countSetAside(-this.#setAside);
  }

  /** Counts as dropped those of the jobs that wait, because their messages are gone. */
  drop(jobs: Iterable<Job>): void {
    for (const job of this.#backlog.discard(new Set(jobs))) {
      this.#dequeue(job as J);
      job.finish();
      this.#stats.dropped++;
    }
    this.pump();
  }

  /** Starts all that may start. A loop, so that synchronous jobs do not grow the stack. */
  readonly pump = (): void => {
    if (this.#pumping) return;
    this.#pumping = true;
    while (this.#canStart() && !this.#mustAwaitSlice()) this.#startNext();
    if (this.#stopping) this.#abandonDeferred();
    this.#pumping = false;
    this.#outcomes.room?.();
    if (this.#stats.inFlight + this.#stats.pending === 0) this.#becameIdle.notify();
  };

  /** Starts a job that waits only for the next time slice. Returns whether there was one. */
  startEarly(): boolean {
    if (this.#pumping || !this.#canStart()) return false;
    this.#startNext();
    return true;
  }

  #canStart(): boolean {
    const job = this.#backlog.ready.first;
    return !!job && this.#hasFreeSlot() && !(job.isolation && this.#stats.inFlight > 0);
  }

  #mustAwaitSlice(): boolean {
    return this.#awaitsSlice ||= !!this.timeSlice.pause()?.then(this.#onNextSlice);
  }

  readonly #onNextSlice = (): void => {
    this.#awaitsSlice = false;
    this.pump();
  };

  #startNext(): void {
    const job = this.#backlog.ready.shift() as J;
    if (this.#outcomes.holdsBack?.(job)) this.#backlog.holdBack(job);
    else this.#start(job);
  }

  /** Tells the steps that no more messages will come, so that none waits for them. */
  endIntake(): void {
    this.#intake.abort();
  }

  /** As `idle`, for a stop: jobs that cannot start soon are abandoned, and not waited for. */
  finishSoon(): Promise<void> {
    this.#stopping = true;
    return this.idle();
  }

  /** Resolves when it holds nothing. */
  idle(): Promise<void> {
    const idle = this.#becameIdle.wait();
    this.pump();
    return idle;
  }

  report(error: unknown, msg?: MutableMsg): void {
    callHook(() => (this.#options.onError ?? logError)(error, msg));
  }

  /** Abandons every job that it holds or is given later. Resolves when their outcomes are sent. */
  close(reason: Error): Promise<unknown> {
    this.#closedBy ??= reason;
    const unfinished = this.#executor.abortAll(reason);
    this.timeSlice.close();
    this.#stats.inFlight -= unfinished.length;
    const waiting = this.#backlog.clear() as J[];
    this.#stats.pending = this.pendingBytes = 0;
    const abandoned = [...unfinished, ...waiting].map((job) => this.#abandon(job, reason));
    return Promise.all([...this.#abandoning, ...abandoned, this.idle()]);
  }

  #enqueue(job: J): void {
    job.runner = this.#context;
    this.assignKey(job);
    this.#stats.pending++;
    this.pendingBytes += job.bytes;
  }

  /** Asks the `key` option, unless that has been done. */
  assignKey(job: J): void {
    job.jobSource ??= this.jobSource;
    if (this.#keyOf && !job.fault && job.key === undefined) job.takeKey(this.#keyOf);
  }

  #remove(matches: (job: J) => boolean): J[] {
    const jobs = this.#backlog.remove(matches as (job: Job) => boolean) as J[];
    for (const job of jobs) this.#dequeue(job);
    return jobs;
  }

  #dequeue(job: J): void {
    this.#stats.pending--;
    this.pendingBytes -= job.bytes;
  }

  #countSetAside(count: number): void {
    this.#setAside += count;
    this.#stats.pending += count;
  }

  #countWithdrawn(job: J): void {
    job.finish();
    this.#stats.failed++;
    this.#stats.retried++;
  }

  #abandonDeferred(): void {
    if (!this.#backlog.hasDeferred) return;
    const reason = new Error("given up: the runner was stopped while the message waited");
    for (const job of this.#remove((job) => this.#backlog.isDeferred(job))) {
      this.#abandoning.push(this.#abandon(job, reason, this.#outcomes.naksAbandoned));
    }
  }

  #abandon(job: J, reason: Error, quiet = false): void | Promise<void> {
    job.finish();
    this.#stats.failed++;
    const sent = attempt(
      () => this.#outcomes.abandoned(job),
      () => {},
      (error) => this.report(error, job.msg),
    );
    if (!quiet) this.report(reason, job.msg);
    return sent;
  }

  #start(job: J): void {
    this.#dequeue(job);
    if (this.#outcomes.mayStart?.(job) === false) {
      this.#countWithdrawn(job);
      return this.#backlog.release(job);
    }
    this.#stats.inFlight++;
    if (job.notBefore > 0) this.#retriesInFlight++;
    this.#runsIsolated ||= !!job.isolation;
    this.#executor.run(job);
  }

  /** Frees a finished job's slot and its key. With no outcome, it was postponed. */
  finished(job: J, outcome: JobOutcome | undefined): void {
    if (outcome) this.#stats[outcome]++;
    this.#stats.inFlight--;
    if (job.notBefore > 0) this.#retriesInFlight--;
    if (job.isolation) this.#runsIsolated = false;
    this.#backlog.release(job);
    this.pump();
  }
}
