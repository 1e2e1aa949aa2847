import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { rootOf } from "./async/abort.ts";

/** A runner's counts. `received` is `ok + dropped + failed + shed + inFlight + pending`. */
export interface RunnerStats {
  /** For a health check: `"running"` is healthy. */
  state: "running" | "paused" | "reconnecting" | "stopping" | "stopped" | "failed";
  /** Messages taken in. Each redelivery counts. */
  received: number;
  /** Those for which the pipeline resolved. */
  ok: number;
  /** Those for which it threw `Dropped`. */
  dropped: number;
  /** Those for which it threw anything else, and those that were given up. */
  failed: number;
  /** Of the failed, those handed back to be delivered again. */
  retried: number;
  /** Of the failed, those that became dead letters or were discarded. */
  dead: number;
  /** Those turned away because the backlog was full. */
  shed: number;
  /** Those being worked on now. */
  inFlight: number;
  /** Those waiting for their turn. */
  pending: number;
  /** With the `outage` option: whether it is waiting one out. */
  outage?: boolean;
  /** With the `ordered` option: the partitions that it owns. With none, it is standing by. */
  partitions?: readonly number[];
}

/** What steps and observers may know of the runner that has a message. */
export interface RunnerContext {
  /** Aborts when the runner stops or its source ends, so that nothing waits for more messages. */
  readonly intakeEnded: AbortSignal;
  readonly nc?: unknown;
  readonly queue?: string | undefined;
}

/** The runner that has the message, if one does. */
export function runnerOf(msg: MutableMsg): RunnerContext | undefined {
  return (rootOf(scopeOf(msg)) as { runner?: RunnerContext }).runner;
}

/** By the stats of a runner on a stream: how many messages the server has yet to deliver. */
export const lags: WeakMap<RunnerStats, () => number> = /* @__PURE__ */ new WeakMap();
