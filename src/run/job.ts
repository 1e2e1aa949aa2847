import type { Incoming } from "../core/client_types.ts";
import { type Entry, MutableMsg } from "../core/mutable_msg.ts";
import { isThenable, noteFailedStep } from "../core/run_steps.ts";
import { type Scope, throwIfAborted } from "../core/scope.ts";
import { ENTRY, SCOPE } from "../core/state.ts";
import { requireThat } from "../internal/options.ts";
import type { Run, RunnerContext } from "../internal/runner_facts.ts";

/**
 * - `waiting`: in the backlog, for a free slot, for its key or for its time.
 * - `running`: in the pipeline.
 * - `settling`: the reply, ack or dead letter is being sent. A late result of the pipeline is ignored.
 * - `done`: the runner has let go of it.
 */
type JobState = "waiting" | "running" | "settling" | "done";

/** Counts for the jobs of one source. Jobs of different sources never share a key. */
export interface JobSource {
  /** It goes before each key. */
  readonly name: string;
  /** How many wait for their time, or behind one that does. They should not hold up the intake. */
  deferred: number;
  /** How many of its keys are kept for work that was given up and may still be running. */
  heldKeys: number;
}

/** Marks a message that a runner has. All jobs share it, since no step is given it. */
const IN_RUNNER: Entry = {};

/** One run of one message. It is also the root scope of that message's copies. */
export class Job<S extends Incoming = Incoming> implements Run {
  readonly source: S;
  readonly msg: MutableMsg;
  reason: Error | undefined;
  listeners: Scope["listeners"];
  pipeline: Scope["pipeline"];
  stepPath: Run["stepPath"];
  // Few runs have these, so they take no room until they are set.
  declare abandonedTasks?: Promise<unknown>[];
  /** Whether `isolation.after` has been called. */
  declare isolationEnded?: boolean;
  declare pausedMs?: number;
  declare commit: Run["commit"];
  declare transaction: Run["transaction"];

  /** Set when the job is submitted. */
  runner: RunnerContext | undefined;
  state: JobState = "waiting";
  key: string | undefined;
  /** Its weight in the backlog. */
  bytes = 0;
  /**
   * If set, nothing else runs beside it, from `before` until `after` has resolved. If `before`
   * rejects, it is abandoned unprocessed.
   */
  isolation: { before(): Promise<unknown>; after(): unknown } | undefined;
  /** If set, it fails with this error and no step sees it. */
  fault: { error: unknown } | undefined;
  /** The pipeline's promise, if it returned one. */
  work: Promise<unknown> | undefined;
  /** It does not start before this time of `performance.now()`. */
  notBefore = 0;
  /** The jobs of its source, for a runner that has several. */
  jobSource: JobSource | undefined;
  waitingSteps = 0;
  /** Its number among the running jobs. */
  id = 0;
  /** The job behind it in its queue. */
  next: Job | undefined;

  constructor(source: S) {
    this.source = source;
    this.msg = new MutableMsg(source);
    this.msg[SCOPE] = this;
    this.msg[ENTRY] = IN_RUNNER;
  }

  checkpoint(): Promise<void> | undefined {
    throwIfAborted(this);
    return this.runner?.timeSlice.pause(this);
  }

  takeKey(keyOf: (msg: MutableMsg) => unknown): void {
    const key = this.ask("key", keyOf);
    if (key !== undefined) this.key = this.jobSource!.name + key;
  }

  /** Asks one of the user's options for a name. If that fails, so will the job. */
  protected ask(option: string, nameOf: (msg: MutableMsg) => unknown): string | undefined {
    try {
      const name = nameOf(this.msg);
      if (name === undefined || name === null) return undefined;
      if (isThenable(name)) name.then(undefined, () => {});
      requireThat(typeof name !== "object", `the result of ${option}`, "text or a number", name);
      return String(name);
    } catch (error) {
      this.fault = { error: noteFailedStep(error, option) };
    }
  }

  /** waiting → running */
  start(): void {
    this.state = "running";
  }

  /** any → done */
  finish(): void {
    this.state = "done";
    this.transaction?.rollBack();
  }
}
