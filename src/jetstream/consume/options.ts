import type * as js from "@nats-io/jetstream";
import { type Backoff, backoffOf } from "../../internal/async/backoff.ts";
import { requireCount, requireDelay, requireThat } from "../../internal/options.ts";
import { isSubject } from "../../internal/subjects.ts";
import { requireRunnable, type RunnerOptions } from "../../run/runner.ts";
import type { JetStreamOptions } from "../manager.ts";

/** @internal */
export type ConsumerConfig = Partial<js.ConsumerConfig>;

/** Options for {@linkcode consume}. */
export interface ConsumeOptions extends RunnerOptions {
  /** The stream to read. */
  stream: string;
  /** A durable pull consumer's name, or a config to create it with if it is missing. */
  consumer: string | ConsumerConfig;
  /** The subject for dead letters, or `false` to say that failed messages may be discarded. */
  deadLetter: string | false;
  /**
   * How many deliveries may fail before the message becomes a dead letter.
   * @default 5
   */
  attempts?: number;
  /** Milliseconds until a redelivery. By default they double from 1,000 to 30,000, with jitter. */
  backoff?: Backoff;
  /**
   * How long one message may run, in milliseconds. Past that it is aborted, and has failed.
   * @default 300000
   */
  maxWorkMs?: number;
  /**
   * What to do when `consumer` is a config that differs from the existing durable's: tell `onError`
   * once and go on, refuse to start, or update the durable.
   * @default "report"
   */
  onDrift?: "report" | "refuse" | "update";
  /**
   * How many bytes of messages may be held or on their way. One larger message is taken alone.
   * @default 33554432
   */
  maxPendingBytes?: number;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/** The options, checked and with their defaults. */
export interface Settings extends ConsumeOptions {
  attempts: number;
  maxWorkMs: number;
  maxPendingBytes: number;
  backoff(attempt: number): number;
}

/** Refuses options that could not work, and fills in the defaults. */
export function settingsOf(pipeline: unknown, options: ConsumeOptions): Settings {
  requireRunnable("consume", pipeline, options, [
    "stream",
    "consumer",
    "deadLetter",
    "attempts",
    "backoff",
    "maxWorkMs",
    "onDrift",
    "maxPendingBytes",
    "jetstream",
  ]);
  const { deadLetter, attempts = 5, maxWorkMs = 300_000, onDrift = "report" } = options;
  const { maxPendingBytes = 32 * 1024 * 1024 } = options;
  requireThat(
    deadLetter === false || isSubject(deadLetter),
    "consume: deadLetter",
    "a subject with no wildcard, or false to discard failed messages",
    deadLetter,
  );
  requireCount("consume: attempts", attempts);
  requireDelay("consume: maxWorkMs", maxWorkMs);
  requireCount("consume: maxPendingBytes", maxPendingBytes);
  requireThat(
    ["report", "refuse", "update"].includes(onDrift),
    "consume: onDrift",
    `"report", "refuse" or "update"`,
    onDrift,
  );
  const backoff = backoffOf("consume", options.backoff, 1000);
  return { ...options, attempts, maxWorkMs, onDrift, maxPendingBytes, backoff };
}
