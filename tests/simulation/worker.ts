/** The program of a simulated worker: `consume`, with the scenario's options. */

import { Kvm } from "@nats-io/kv";
import type { consume } from "@msgpipe/msgpipe/jetstream";
import { PROBE_BACKOFF_MS } from "./checks/probes.ts";
import { Unreachable } from "./dependency.ts";
import { keyOf, pipelineOf } from "./pipeline.ts";
import type { Program } from "./process.ts";
import { tenantOf } from "./scenario.ts";
import { consumerConfigOf, DEAD_LETTER_SUBJECT, MESSAGE_BYTES } from "./environment.ts";

const MAX_WORK_MS = 20_000;

export function workerOf(start: typeof consume): Program {
  return async (nc, process) => {
    const { setup } = process.environment;
    const { ordered, outage, messagesInBytes } = setup;
    const store = await new Kvm(nc).open("store", { allow_direct: true });
    const { pipeline, failed } = pipelineOf(process, nc, store);
    return await start(nc, pipeline, {
      stream: "IN",
      consumer: consumerConfigOf(setup),
      deadLetter: DEAD_LETTER_SUBJECT,
      concurrency: setup.concurrency,
      key: setup.keyed ? keyOf : undefined,
      ordered: ordered &&
        {
          store,
          leaseMs: ordered.leaseMs,
          partitions: process.partitionCount || undefined,
          ...setup.parks && { park: "parked" },
        },
      outage: outage && {
        backoff: PROBE_BACKOFF_MS,
        ...outage.isDown && { isDown: (error: unknown) => error instanceof Unreachable },
        ...outage.scope && { scope: (msg: { subject: string }) => tenantOf(keyOf(msg)) },
        ...outage.store && { store },
      },
      attempts: setup.attempts,
      backoff: setup.backoffMs,
      prefetch: setup.prefetch,
      maxPendingBytes: messagesInBytes && Math.ceil(messagesInBytes * MESSAGE_BYTES * 1.1),
      maxWorkMs: MAX_WORK_MS,
      onError: (error, msg) => msg ? failed(error as Error, msg) : process.report(error),
    });
  };
}
