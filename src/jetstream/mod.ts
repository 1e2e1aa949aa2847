/**
 * Pipelines on JetStream: `consume` a stream, `persist` results, and `redrive` dead letters.
 *
 * @module
 */

export type { RunnerStats } from "../core/runner_stats.ts";
export type { Runner, RunnerOptions } from "../run/runner.ts";
export { consume, type ConsumeOptions } from "./consume.ts";
export type { DeadLetter } from "./dead_letter.ts";
export { persist, type PersistOptions } from "./persist.ts";
export { redrive, type RedriveOptions, type RedriveResult } from "./redrive.ts";
