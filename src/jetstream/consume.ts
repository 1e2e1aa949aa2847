import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { PipelineFn } from "../core/types.ts";
import type { Connection } from "../internal/connection.ts";
import { requireMethods } from "../internal/options.ts";
import type { Runner } from "../run/runner.ts";
import { managerOf } from "./manager.ts";
import { checkOrdered } from "./ordered/check.ts";
import { OwnedPartitions } from "./ordered/owned_partitions.ts";
import { checkParking } from "./parking/check.ts";
import { patiently, preflight } from "./setup.ts";
import type { WorkerParts } from "./consume/delivery_source.ts";
import { type ConsumeOptions, settingsOf } from "./consume/options.ts";
import { SharedConsumer } from "./consume/shared_consumer.ts";
import { Worker } from "./consume/worker.ts";

/**
 * Runs the pipeline on a stream's messages. Each is acked once the pipeline has resolved; one that
 * keeps failing becomes a dead letter.
 *
 * @throws If the set-up could lose messages. The error names the fix, and has a `code`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { consume, persist } from "@msgpipe/msgpipe/jetstream";
 *
 * const start = (nc: NatsConnection) => consume(nc, new Pipeline(json(), persist(nc,
 * "checked.orders")), {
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
  const settings = settingsOf(pipeline, options);
  const manager = await managerOf(nc, settings.jetstream);
  const setup = await patiently(settings, async () => {
    const ordered = settings.ordered && await checkOrdered(manager, settings, settings.ordered);
    const parking = ordered && await checkParking(nc, manager, settings, ordered.consumers);
    const setup = await preflight(manager, settings, ordered?.consumers);
    return { ...setup, parking, reports: [...setup.reports, ...ordered?.reports ?? []] };
  });
  const openSource = (worker: WorkerParts) =>
    settings.ordered
      ? new OwnedPartitions(setup.durables, worker, settings.ordered, setup.parking)
      : new SharedConsumer(setup.durables[0], worker);
  return new Worker(nc, manager, pipeline, settings, setup, openSource).runner;
}
