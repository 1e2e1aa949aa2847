/**
 * Finds the message that crashes its workers. A crash raises the delivery count of all that a worker
 * held, so a message past its attempts is only a suspect. It runs alone, and is given up when that
 * has never ended in `SOLO_RUNS` tries.
 */

import type { Bucket, Connection } from "../../internal/connection.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { readEntry } from "../bucket_entry.ts";
import { attemptOf, type Attempts } from "./attempts.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";

export const SOLO_RUNS = 3;

/** What the count of deliveries says. `limit` is the `attempts` option. */
export function suspicionOf(attempts: Attempts, limit: number): "none" | "suspect" | "guilty" {
  if (attemptOf(attempts) <= limit) return "none";
  return attemptOf(attempts) <= limit + SOLO_RUNS ? "suspect" : "guilty";
}

function givenUpUnrun({ source }: DeliveryJob): Error {
  return new Error(
    `given up unrun after ${source.info.deliveryCount} deliveries: it may be crashing its worker, ` +
      "or acks may not be reaching the server, as when $JS.ACK.> is not imported from another account",
  );
}

/**
 * For a shared consumer, where the count decides. To keep the healthy suspects from sharing the next
 * crash too, nothing is pulled beside one, and each is made to come back at a different time.
 */
export class CountedSuspects {
  readonly #nc: Connection;
  readonly #limit: number;
  readonly #suspects = new Set<Delivery>();
  /** Whether the next message may well be a suspect: at the start, and after one. */
  #expectsOne = true;

  constructor(nc: Connection, limit: number) {
    this.#nc = nc;
    this.#limit = limit;
  }

  /** How many messages may be asked for at once. */
  mostToPull(): number {
    for (const one of this.#suspects) if (!one.isHeld) this.#suspects.delete(one);
    if (this.#suspects.size > 0) return 0;
    return this.#expectsOne ? 1 : Infinity;
  }

  /** Has the job run alone, or not at all, if its message is under suspicion. */
  examine(job: DeliveryJob): void {
    const { delivery } = job;
    const suspicion = suspicionOf(delivery.attempts, this.#limit);
    this.#expectsOne = suspicion !== "none";
    if (suspicion === "guilty") job.condemn(delivery.attempts.letterError ?? givenUpUnrun(job));
    if (suspicion === "none" || job.fault) return;
    this.#suspects.add(delivery);
    this.keepAlive(delivery, job.lane.ackWaitMs);
    job.alone = {
      // The first flush waits for deliveries that are on their way. The second sends their keep-alives.
      before: () => this.#nc.flush().then(() => this.#nc.flush()),
      after: () => this.#suspects.delete(delivery),
    };
  }

  keepAlive(delivery: Delivery, ackWaitMs: number): void {
    if (this.#suspects.has(delivery)) delivery.msg.postpone(ackWaitMs * (1 + Math.random()));
    else delivery.msg.working();
  }
}

/** A stored format: by stream sequence, how often a message began to run alone and never ended. */
interface Entry {
  v: 1;
  runs: Record<number, number>;
}

/**
 * For a partition, where order keeps the suspects together, so that the count cannot tell which it
 * was. A suspect is written to the bucket before it runs alone, and struck out when that has ended.
 */
export class RecordedSuspects {
  readonly #store: Bucket;
  readonly #key: string;
  readonly #limit: number;
  #runs: Entry["runs"] | undefined;
  #closed = false;

  constructor(store: Bucket, key: string, limit: number) {
    this.#store = store;
    this.#key = key;
    this.#limit = limit;
  }

  /** Has the job run alone if its message is under suspicion. `lastCheck` may still abort it. */
  examine(job: DeliveryJob, lastCheck: () => unknown): void {
    if (job.fault || suspicionOf(job.delivery.attempts, this.#limit) === "none") return;
    job.alone = { before: () => this.#begin(job).then(lastCheck), after: () => this.#end(job) };
  }

  /** The entry is the next owner's now. */
  close(): void {
    this.#closed = true;
  }

  async #begin(job: DeliveryJob): Promise<void> {
    const { seq } = job.source;
    const runs = this.#runs ??= (await readEntry<Entry>(this.#store, this.#key)).value?.runs ?? {};
    const crashes = runs[seq] ?? 0;
    if (crashes >= SOLO_RUNS) return job.condemn(givenUpUnrun(job));
    await this.#write({ ...runs, [seq]: crashes + 1 });
    runs[seq] = crashes + 1;
  }

  /** If this write is lost, the next one makes up for it. */
  #end({ source: { seq } }: DeliveryJob): void {
    if (this.#closed || !this.#runs?.[seq]) return;
    delete this.#runs[seq];
    this.#write(this.#runs).catch(() => {});
  }

  #write(runs: Entry["runs"]): Promise<unknown> {
    return this.#store.put(this.#key, toBytes(JSON.stringify({ v: 1, runs } satisfies Entry)));
  }
}
