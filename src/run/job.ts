import type { Incoming } from "../core/client_types.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import type { Scope } from "../core/scope.ts";
import { SCOPE } from "../core/state.ts";
import type { RunnerContext } from "../internal/runner_facts.ts";

/**
 * - `waiting`: in the backlog, for a free slot or for its key.
 * - `running`: in the pipeline.
 * - `settling`: its outcome is known, and the reply, ack or dead letter is being sent.
 * - `done`: the runner has let go of it.
 */
type JobState = "waiting" | "running" | "settling" | "done";

/** One run of one message. It is also the root scope of that message's copies. */
export class Job<S extends Incoming = Incoming> implements Scope {
  readonly source: S;
  readonly msg: MutableMsg;
  reason: Error | undefined;
  listeners: Scope["listeners"];
  stragglers?: Promise<unknown>[];

  /** Set when the job is submitted. */
  runner: RunnerContext | undefined;
  state: JobState = "waiting";
  key: string | undefined;
  /** Its weight in the backlog. */
  bytes = 0;
  /** Whether nothing else may run beside it. */
  alone = false;
  /** If set, it fails with this error and no step sees it. */
  fault: { error: unknown } | undefined;
  /** The pipeline's promise, if it returned one. */
  work: Promise<unknown> | undefined;
  /** The job behind it in its queue. */
  next: Job | undefined;

  constructor(source: S) {
    this.source = source;
    this.msg = new MutableMsg(source);
    this.msg[SCOPE] = this;
  }

  /** waiting → running */
  start(): void {
    this.state = "running";
  }

  /** running → settling. From here on, a late result of the pipeline is ignored. */
  settle(): void {
    this.state = "settling";
  }

  /** any → done */
  finish(): void {
    this.state = "done";
  }
}
