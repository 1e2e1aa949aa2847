import type { Incoming } from "../../core/client_types.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { PipelineFn } from "../../core/types.ts";
import { backoffOf } from "../../internal/async/backoff.ts";
import type { Connection } from "../../internal/connection.ts";
import { requireCount, requireDelay, requireMethods, requireThat } from "../../internal/options.ts";
import { isSubject } from "../../internal/subjects.ts";
import { requireRunnable, type Runner } from "../../run/runner.ts";
import { managerOf } from "../manager.ts";
import type { ConsumeOptions } from "./options.ts";
import { preflight } from "./preflight.ts";
import { Worker } from "./worker.ts";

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
