import type { Outcome } from "../observer.ts";
import type { Snapshot } from "../snapshot.ts";

/** One run of a step. It is filled in when the step ends. */
export interface TraceStep {
  /** The step's name. */
  name: string;
  /** The step path, such as `"2.1"`. */
  path: string;
  /** Its route, its branch or its task's name. */
  label: string | undefined;
  /** How it ended, or `running`. */
  outcome: Outcome | "running";
  /** How long it took, in milliseconds. */
  durationMs?: number;
  /** The text of what it threw, after a rejection's code. */
  error?: string;
  /** The message that it was given. */
  before: Snapshot;
  /** The message that it returned. */
  after?: Snapshot;
}

/** One message's way through the pipeline. It is filled in as the message goes. */
export interface Trace extends TraceStep {
  /** Counts messages, from 1. */
  id: number;
  /** When the message came in. */
  time: Date;
  /** The innermost step that threw. */
  failedStep?: string | undefined;
  /** Its steps, in the order in which they started. */
  steps: TraceStep[];
  /** How many runs of steps came after `maxSteps`. */
  omitted: number;
}
