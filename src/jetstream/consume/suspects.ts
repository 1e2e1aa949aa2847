/**
 * Finds the message that crashes its workers. A crash raises the delivery count of all that a worker
 * held, so a message past its attempts is only a suspect. It runs alone, and is given up when that
 * has never ended in `SOLO_RUNS` tries. A `CrashRecord` knows that. Without one, the count suggests it.
 */

import type { Connection } from "../../internal/connection.ts";
import { messageOf } from "../../internal/text/show.ts";
import type { Job } from "../../run/job.ts";
import { notice } from "../notice.ts";
import { attemptOf, type Attempts } from "./attempts.ts";
import type { CrashRecord } from "./crash_record.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { Settings } from "./options.ts";

export const SOLO_RUNS = 3;

/** What the count of deliveries says. `limit` is the `attempts` option. */
export function suspicionOf(
  attempts: Attempts,
  limit: number,
  recordedHandBacks = 0,
): "none" | "suspect" | "guilty" {
  const attempt = attemptOf(attempts) - recordedHandBacks;
  if (attempt <= limit) return "none";
  return attempt <= limit + SOLO_RUNS ? "suspect" : "guilty";
}

function givenUpUnrun({ source }: DeliveryJob): Error {
  return new Error(
    `given up unrun after ${source.info.deliveryCount} deliveries: it may be crashing its worker, ` +
      "or acks may not be reaching the server, as when $JS.ACK.> is not imported from another account",
  );
}

async function recordRun(job: DeliveryJob, record: CrashRecord): Promise<void> {
  const { streamSequence, timestampNanos } = job.source.info;
  if (await record.begin(streamSequence, timestampNanos) >= SOLO_RUNS) {
    job.condemn(givenUpUnrun(job));
  }
}

/** For a partition: has the job run alone if it is a suspect. `lastCheck` may still abort it. */
export function examineInOrder(
  job: DeliveryJob,
  limit: number,
  record: CrashRecord,
  lastCheck: () => unknown,
): void {
  const { attempts, msg: { seq } } = job.delivery;
  if (job.fault || suspicionOf(attempts, limit, record.handBacksOf(seq)) === "none") return;
  job.alone = {
    before: () => recordRun(job, record).then(lastCheck),
    after: () => record.end([seq]),
  };
}

/**
 * For a shared consumer. To keep the healthy suspects from sharing the next crash too, nothing is
 * pulled beside one, and each is made to come back at a different time.
 */
export class SharedSuspects {
  readonly #nc: Connection;
  readonly #limit: number;
  readonly #record: CrashRecord | undefined;
  /** With `isDown`, no healthy message may become a letter, and the count alone proves nothing. */
  readonly #trustsCount: boolean;
  readonly #suspects = new Set<Delivery>();
  /** The suspects that have been found waiting for more than a slot, and have not run since. */
  readonly #delayed = new WeakSet<Delivery>();
  /** Whether the next message may well be a suspect: at the start, and after one. */
  #expectsOne = true;
  #report: ((error: Error) => void) | undefined;

  constructor(
    nc: Connection,
    { attempts, outage }: Pick<Settings, "attempts" | "outage">,
    record: CrashRecord | undefined,
    report: (error: Error) => void,
  ) {
    this.#nc = nc;
    this.#limit = attempts;
    this.#record = record;
    this.#trustsCount = !record && !outage?.isDown;
    this.#report = report;
  }

  /**
   * How many messages may be asked for at once. A suspect that `isDeferred` may not run for long, so
   * it stops no pull until it does.
   */
  mostToPull(isDeferred: (job: Job) => boolean): number {
    let most = this.#expectsOne ? 1 : Infinity;
    for (const one of this.#suspects) {
      if (!one.isHeld) this.#suspects.delete(one);
      else if (isDeferred(one.job!)) this.#delayed.add(one);
      else if (!this.#delayed.has(one)) most = 0;
    }
    return most;
  }

  suspicionOf({ attempts, msg }: Delivery): ReturnType<typeof suspicionOf> {
    return suspicionOf(attempts, this.#limit, this.#record?.handBacksOf(msg.seq));
  }

  /** Has the job run alone, or not at all, if its message is under suspicion. */
  examine(job: DeliveryJob): void {
    const { delivery, source: { seq } } = job;
    const suspicion = this.suspicionOf(delivery);
    this.#expectsOne = suspicion !== "none";
    if (suspicion === "guilty" && this.#trustsCount) {
      job.condemn(delivery.attempts.letterError ?? givenUpUnrun(job));
    } else if (suspicion === "guilty" && !this.#record) {
      this.#reportDoubt(seq, "give outage.store, a bucket in which that is recorded");
    }
    if (suspicion === "none" || job.fault) return;
    this.#suspects.add(delivery);
    this.keepAlive(delivery, job.lane.monitor.ackWaitMs);
    job.alone = {
      before: () => this.#prepare(job),
      after: () => (this.#suspects.delete(delivery), this.#record?.end([seq])),
    };
  }

  keepAlive(delivery: Delivery, ackWaitMs: number): void {
    if (this.#suspects.has(delivery)) delivery.msg.postpone(ackWaitMs * (1 + Math.random()));
    else delivery.msg.working();
  }

  async #prepare(job: DeliveryJob): Promise<void> {
    this.#delayed.delete(job.delivery);
    if (this.#record) {
      await recordRun(job, this.#record).catch((error) =>
        this.#reportDoubt(job.source.seq, `the bucket of outage failed: ${messageOf(error)}`)
      );
    }
    // The first flush waits for deliveries that are on their way. The second sends their keep-alives.
    await this.#nc.flush();
    await this.#nc.flush();
  }

  #reportDoubt(sequence: number, why: string): void {
    const text = `message ${sequence} has been delivered more often than its attempts allow. It ` +
      `is kept, since nothing shows whether it crashes its workers or they were restarted; ${why}`;
    this.#report?.(notice("CRASH_IN_DOUBT", text));
    this.#report = undefined;
  }
}
