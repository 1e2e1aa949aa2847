import type { Dropped } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { Job } from "./job.ts";

/** How a run has ended. */
export type Outcome = "ok" | "dropped" | "failed";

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
  readonly handsBack?: boolean;
  /** There may be room for more. */
  room?(): void;
  /** Called when a job has its turn. With `true`, it keeps its key and waits for `wake`. */
  holdsBack?(job: J): boolean;
  /** Called as a job is about to start. With `false`, it is withdrawn unrun. */
  mayStart?(job: J): boolean;
}
