/**
 * Pipelines on JetStream: `consume` or `follow` a stream, `persist` results, and `redrive` dead
 * letters.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export type { RunnerStats } from "../internal/runner_facts.ts";
export type { Runner, RunnerOptions } from "../run/runner.ts";
export type { Bucket, Connection } from "../internal/connection.ts";
export { aggregate, type AggregateOptions } from "./aggregate/aggregate.ts";
export { type DeliveryInfo, infoOf } from "./info_of.ts";
export { consume } from "./consume.ts";
export type { ConsumeOptions, OrderedOptions, OutageOptions } from "./consume/options.ts";
export type { DeadLetter } from "./dead_letters/dead_letter.ts";
export { follow, type Follower, type FollowOptions } from "./follow/follow.ts";
export { deadLetters, type DeadLettersOptions } from "./dead_letters/dead_letters.ts";
export type { LetterChanges, StoredLetter } from "./dead_letters/stored_dead_letter.ts";
export { persist, type PersistOptions } from "./persist/persist.ts";
export { schedule, type ScheduleOptions } from "./persist/schedule.ts";
export { redrive, type RedriveOptions, type RedriveResult } from "./dead_letters/redrive.ts";
export { type WaitingKey, waitingKeys, type WaitingKeysOptions } from "./parking/waiting_keys.ts";
export { partitionOf } from "./subject_mapping/partition.ts";

// What the functions above return, so that a user's declaration file can name it.
export type { AsyncPassthrough } from "../internal/step_types.ts";
