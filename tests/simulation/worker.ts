/** The program of a simulated worker: `consume`, with the scenario's options. */

import { Kvm } from "@nats-io/kv";
import type { consume } from "@msgpipe/msgpipe/jetstream";
import { Unreachable } from "./dependency.ts";
import { keyOf, payloadOf, pipelineOf } from "./pipeline.ts";
import type { Program } from "./process.ts";
import { tenantOf } from "./scenario.ts";
import { consumerConfigOf, MESSAGE_BYTES } from "./world.ts";

const MAX_WORK_MS = 20_000;

export function workerOf(start: typeof consume): Program {
  return async (nc, process) => {
    const { ledger, scenario: { setup } } = process.world;
    const { ordered, outage, messagesInBytes } = setup;
    const store = await new Kvm(nc).open("store");
    return await start(nc, pipelineOf(process, nc, store), {
      stream: "IN",
      consumer: consumerConfigOf(setup),
      deadLetter: "dead.all",
      concurrency: setup.concurrency,
      key: setup.keyed ? keyOf : undefined,
      ordered: ordered &&
        { store, leaseMs: ordered.leaseMs, partitions: ordered.partitions || undefined },
      outage: outage && {
        ...outage.isDown && { isDown: (error: unknown) => error instanceof Unreachable },
        ...outage.scope && { scope: (msg: { subject: string }) => tenantOf(keyOf(msg)) },
        ...outage.store && { store },
      },
      attempts: setup.attempts,
      backoff: setup.backoffMs,
      prefetch: setup.prefetch,
      maxPendingBytes: messagesInBytes && Math.ceil(messagesInBytes * MESSAGE_BYTES * 1.1),
      maxWorkMs: MAX_WORK_MS,
      onError(error, msg) {
        if (!msg) return process.report(error);
        const account = ledger.accountOf(payloadOf(msg));
        account.failures++;
        ledger.log(`${process.name} fails ${account.message.id}: ${(error as Error).message}`);
      },
    });
  };
}
