import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import type { Step } from "../core/run_steps.ts";
import { rootOf, type Scope } from "../core/scope.ts";
import type { TimeSlice } from "./async/time_slice.ts";
import { Transaction } from "./transaction/transaction.ts";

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
  /** Of the failed, those that will be delivered again. */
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
  /** With `outage.scope`: how many scopes are in an outage. */
  scopesDown?: number;
  /** With the `ordered` option: the partitions that it owns. With none, it is standing by. */
  partitions?: readonly number[];
  /** With `ordered.park`: how many keys of those partitions are parked. */
  parkedKeys?: number;
  /** With `ordered.park`: how many messages of those keys are in the parking stream. */
  parkedMessages?: number;
}

/** What steps and observers may know of the runner that has a message. */
export interface RunnerContext {
  /** Aborts when the runner stops or its source ends, so that nothing waits for more messages. */
  readonly intakeEnded: AbortSignal;
  readonly pipeline: Step;
  readonly timeSlice: TimeSlice;
  readonly nc?: unknown;
  readonly queue?: string | undefined;
  /** Whether each key's messages run in stream order, across processes. */
  readonly ordered?: boolean;
  /**
   * Whether a failure that several messages share may be one's fault, so each must be tried alone.
   */
  readonly triesAlone?: ((error: unknown, msg: MutableMsg) => Promise<boolean>) | undefined;
  /** Hears of each message that a step publishes, in order to notice one that will come back. */
  readonly noteSend?: ((nc: unknown, subject: string) => void) | undefined;
  /** Whether it will soon turn requests away, because its backlog is full. */
  isNearlyFull(): boolean;
  /** Tells the runner's `onError`. */
  report(error: unknown, msg?: MutableMsg): void;
}

/** The ids of a message's outputs that a stream has confirmed. */
export interface StoredOutputs {
  hasOutput(subject: string, id: string): boolean;
  addOutput(subject: string, id: string): void;
}

/** Where one message failed. Of each kind, the innermost is kept. */
export interface FailureSite {
  /** The pattern of the route that it had taken. */
  route?: string;
  /** The name of the callback that threw. */
  callback?: string;
  /** The name that `named` gave. */
  named?: string;
  /** Whether `logger` has written it to the console. */
  logged?: boolean;
  /** Set by `logger`: writes that the message has become a dead letter. */
  logDeadLetter?: (() => unknown) | undefined;
}

/**
 * What steps record about one run of one message, with or without a runner. It is the message's
 * root scope, so all copies share it. Each field is set on first use.
 */
export interface RunFacts extends Scope {
  /** The `StepPath` of the steps that no wrapper has given another. */
  stepPath?: unknown;
  /** What is written only if the run succeeds. */
  transaction?: Transaction | undefined;
  /** With no runner: whether a call is under way that will end the transaction. */
  hasOpenCall?: boolean;
  /** By error, where it was thrown. */
  failureSites?: WeakMap<object, FailureSite>;
  /** For each of its parts that waits for a key of `dedupe`, the run that holds that key. */
  keyWaits?: Set<{ holder: RunFacts }>;
  /**
   * By the subject that it waits on, each keyed schedule: its step, and the subject that it is for.
   */
  keyedSchedules?: Map<string, { step: object; to: string }>;
  /** By id, the `schedule` steps that have arrived at it, in order. */
  scheduleIds?: Map<string, object[]>;
}

/** The same under a runner, with what that knows of the run. */
export interface Run extends RunFacts {
  readonly runner: RunnerContext | undefined;
  /** The source's name, and then the user's key. */
  readonly key: string | undefined;
  readonly jobSource: { readonly name: string } | undefined;
  /** Above 0 for a run that follows `Postponed`, or a local retry. */
  readonly notBefore: number;
  /** Under `consume`: which attempt this run is, from 1. */
  readonly attempt?: number;
  /**
   * Set by a step: the last work of a run that has resolved or thrown `Dropped`. It may fail it.
   */
  commit?: (() => Promise<void>) | undefined;
  /** Under `consume`: what this run shares with its earlier local retries, and what they stored. */
  readonly delivery?: StoredOutputs;
  /** How many of its steps are waiting their turn. That time is not work, for `maxWorkMs`. */
  waitingSteps: number;
  /**
   * The `rateLimit` steps that it has come to, each with the way to free the permit if it got one.
   */
  limitsReached?: Map<Step, { giveBack(): void } | undefined> | undefined;
  /** Under `serve` and `endpoint`: sends an error reply. */
  refuse?(code: number, description: string): void;
}

/** The facts of the run that the message is part of. */
export function factsOf(msg: MutableMsg): RunFacts {
  return rootOf(scopeOf(msg));
}

/** The run that the message is part of, if a runner has it. */
export function runOf(msg: MutableMsg): Run | undefined {
  const root = factsOf(msg) as Partial<Run>;
  return root.runner && root as Run;
}

/** The runner that has the message, if one does. */
export function runnerOf(msg: MutableMsg): RunnerContext | undefined {
  return runOf(msg)?.runner;
}

/** The transaction of the run that the message is part of. A runner commits it before the ack. */
export function transactionOf(msg: MutableMsg): Transaction {
  const facts = factsOf(msg);
  if (facts.transaction) return facts.transaction;
  const transaction = facts.transaction = new Transaction();
  const run = runOf(msg);
  if (run) run.commit = () => transaction.commit();
  return transaction;
}

/** The time slice of the runner that the scope works for, if there is one. */
export function timeSliceOf(scope: Scope): TimeSlice | undefined {
  return (rootOf(scope) as Partial<Run>).runner?.timeSlice;
}

/**
 * By the stats of a runner on a stream: how many messages the server has yet to deliver. It cannot
 * be a field, because `metrics` is given only the stats, and users compare and copy those.
 */
export const lags: WeakMap<RunnerStats, () => number> = /* @__PURE__ */ new WeakMap();

/** The method by which `metrics()` tells `supervise` the name under which it tracks a runner. */
export const NAME_OF: unique symbol = Symbol();

/** What has that method. */
export interface RunnerNames {
  [NAME_OF]?(stats: RunnerStats): string | undefined;
}
