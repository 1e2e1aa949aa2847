/** Runs suspected poison messages in isolation, and gives up those that prove to be poison. */

import type { Job } from "../../run/job.ts";
import { notice } from "../notice.ts";
import { suspicionOf } from "./attempts.ts";
import { BLOCKED_LOOP_FIX } from "./blocked_loop.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { WorkerParts } from "./delivery_source.ts";

/**
 * The event loop must be blocked for more than this share of a lease to be the cause of its loss.
 */
const LONG_BLOCK = 0.4;

/** Programs may match on the start of this text. */
function poisonError({ source }: DeliveryJob, orElse = ""): Error {
  return new Error(
    `given up unrun after ${source.info.deliveryCount} deliveries: it may be crashing its worker, ` +
      "or acks may not be reaching the server, as when $JS.ACK.> is not imported from another " +
      `account${orElse}`,
  );
}

/** For a partition. `holdsLease` aborts the partition's jobs if the lease has run out. */
export function isolateIfSuspected(
  job: DeliveryJob,
  worker: WorkerParts,
  holdsLease: () => boolean,
): void {
  const { delivery } = job;
  const { blockedLoop, settings: { attempts, ordered } } = worker;
  const suspicion = job.fault ? "none" : suspicionOf(delivery.attempts, attempts, true);
  if (suspicion === "none") return;
  if (suspicion === "poison") {
    // The scheduler asks for no key once a job has a fault. This one must hold up its key's later
    // messages until its dead letter is stored.
    worker.scheduler.assignKey(job);
    const blocks = `. Or it blocks the event loop until the lease runs out: ${BLOCKED_LOOP_FIX}`;
    return job.giveUp(poisonError(job, blocks));
  }
  const histories = worker.histories!;
  let blockedBeforeMs = Infinity;
  job.isolation = {
    async before() {
      await histories.beginIsolatedRun(delivery);
      holdsLease();
      blockedBeforeMs = blockedLoop.totalMs;
    },
    after() {
      const hasBlocked = blockedLoop.totalMs - blockedBeforeMs > ordered!.leaseMs * LONG_BLOCK;
      // Such a run can never be acked, so it counts as a crash.
      if (!hasBlocked || holdsLease()) return histories.endIsolatedRun(delivery);
    },
  };
}

/**
 * For a shared consumer. Without a bucket, a healthy message would be taken for poison if it were
 * held in each of a poison message's crashes. So nothing is pulled beside a suspected message, and
 * if its run crashes the worker, the server delivers it again well before the others that were held.
 */
export class PoisonDetector {
  readonly #worker: WorkerParts;
  readonly #suspected = new Set<Delivery>();
  /** Those of them that have been found waiting for more than a slot, and have not run since. */
  readonly #delayed = new WeakSet<Delivery>();
  /** The one that is in its isolated run. */
  #isolated: Delivery | undefined;
  /**
   * Whether the next message may well be suspected: at the start, and after one that was. The server
   * sends redeliveries first, so only a new message shows that no more of them are due.
   */
  #expectsOne = true;
  #hasReportedDoubt = false;

  constructor(worker: WorkerParts) {
    this.#worker = worker;
  }

  /**
   * How many messages may be asked for at once. A suspected message that `isDeferred` may not run
   * for long, so it stops no pull until it does.
   */
  mostToPull(isDeferred: (job: Job) => boolean): number {
    let most = this.#expectsOne ? 1 : Infinity;
    for (const one of this.#suspected) {
      if (!one.isHeld) this.#suspected.delete(one);
      else if (isDeferred(one.job!)) this.#delayed.add(one);
      else if (!this.#delayed.has(one)) most = 0;
    }
    return most;
  }

  /** Has the job run in isolation, or not at all, if its message is suspected. */
  examine(job: DeliveryJob): void {
    const { delivery } = job;
    const { histories, settings } = this.#worker;
    const suspicion = suspicionOf(delivery.attempts, settings.attempts, !!histories);
    const mayBeMore = this.#expectsOne && !histories && delivery.msg.redelivered;
    this.#expectsOne = suspicion !== "none" || mayBeMore;
    // With `isDown`, no healthy message may become a dead letter, and a count proves nothing.
    if (suspicion === "poison" && !histories && settings.outage?.isDown) {
      this.#reportDoubt(job);
    } else if (suspicion === "poison") {
      job.giveUp(delivery.attempts.deadLetterError ?? poisonError(job));
    }
    if (suspicion === "none" || job.fault) return;
    this.#suspected.add(delivery);
    job.consumer.withdraw(false);
    job.isolation = {
      before: () => this.#isolate(job),
      after: () => {
        this.#suspected.delete(delivery);
        this.#isolated = undefined;
        return histories?.endIsolatedRun(delivery);
      },
    };
  }

  extendDeadline(delivery: Delivery, ackWaitMs: number): void {
    if (!this.#isolated || this.#isolated === delivery) delivery.msg.working();
    else delivery.msg.postpone(ackWaitMs * (2 + Math.random()));
  }

  async #isolate({ delivery, consumer }: DeliveryJob): Promise<void> {
    const { nc, histories } = this.#worker;
    this.#delayed.delete(delivery);
    this.#isolated = delivery;
    // If the bucket fails, that is reported, and a crash in this run goes uncounted.
    await histories?.beginIsolatedRun(delivery).catch(() => {});
    // The first flush waits for deliveries that are on their way. The second sends their deadlines.
    await nc.flush();
    for (const one of consumer.held.values()) this.extendDeadline(one, consumer.monitor.ackWaitMs);
    await nc.flush();
  }

  #reportDoubt({ source }: DeliveryJob): void {
    if (this.#hasReportedDoubt) return;
    this.#hasReportedDoubt = true;
    const text = `message ${source.seq} has been delivered more often than its attempts allow. ` +
      "It is kept, since nothing shows whether it crashes its workers or they were restarted; " +
      "give outage.store, a bucket in which that is recorded";
    this.#worker.report(notice("CRASH_IN_DOUBT", text));
  }
}
