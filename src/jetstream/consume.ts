import { type Backoff, backoffOf } from "../core/backoff.ts";
import type { Connection } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { requireCount, requireDelay, requireMethods, requireThat } from "../core/options.ts";
import { isSubject } from "../core/subjects.ts";
import type { Incoming, PipelineFn } from "../core/types.ts";
import { requireRunnable, type Runner, type RunnerOptions } from "../run/runner.ts";
import { type JetStreamOptions, managerOf } from "./manager.ts";
import { type ConsumerConfig, preflight } from "./preflight.ts";
import { Worker } from "./worker.ts";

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
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/**
 * Runs the pipeline on a stream's messages. Each is acked once the pipeline has resolved; one that
 * keeps failing becomes a dead letter.
 *
 * @throws If the set-up could lose messages. The error names the fix.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { consume, persist } from "@msgpipe/msgpipe/jetstream";
 *
 * const start = (nc: NatsConnection) => consume(nc, new Pipeline(json(), persist(nc, "checked.orders")), {
 *   stream: "ORDERS",
 *   consumer: { durable_name: "checker" },
 *   deadLetter: "dead.orders",
 * });
 * ```
 */
export async function consume(
  nc: Connection,
  pipeline: PipelineFn<MutableMsg, Incoming>,
  options: ConsumeOptions,
): Promise<Runner> {
  requireMethods("consume: nc", nc, "publish", "subscribe");
  requireRunnable("consume", pipeline, options, [
    "stream",
    "consumer",
    "deadLetter",
    "attempts",
    "backoff",
    "maxWorkMs",
    "jetstream",
  ]);
  const { deadLetter, attempts = 5, maxWorkMs = 300_000 } = options;
  const right = "a subject with no wildcard, or false to discard failed messages";
  requireThat(
    deadLetter === false || isSubject(deadLetter),
    "consume: deadLetter",
    right,
    deadLetter,
  );
  requireCount("consume: attempts", attempts);
  requireDelay("consume: maxWorkMs", maxWorkMs);
  const backoff = backoffOf("consume", options.backoff, 1000);

  const manager = await managerOf(nc, options.jetstream);
  const setup = await preflight(manager, options, attempts);
  return new Worker(nc, manager, pipeline, { ...options, attempts, maxWorkMs, backoff }, setup)
    .runner;
}
