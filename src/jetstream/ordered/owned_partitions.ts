import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import { consumerKey } from "../bucket_entry.ts";
import { BLOCKED_LOOP_FIX, describeBlock } from "../consume/blocked_loop.ts";
import type { AckKind } from "../consume/delivery.ts";
import type { DeliveryJob } from "../consume/delivery_job.ts";
import type { DeliverySource, WorkerParts } from "../consume/delivery_source.ts";
import type { Durable, PullConsumer } from "../consume/pull/pull_consumer.ts";
import type { Settings } from "../consume/options.ts";
import { type ParkingSetup, requireNoneStranded } from "../parking/check.ts";
import { ParkingLot } from "../parking/parking_lot.ts";
import { durableNameOf } from "../setup.ts";
import { Lease } from "./lease.ts";
import type { Membership } from "./membership.ts";
import { type Owner, Partition } from "./partition.ts";

/** How long a job waits before it tries again to be recorded in a bucket that did not answer. */
const RECORD_RETRY_MS = 1000;

/** The deliveries of `ordered`: those of the partitions that this process has a lease on. */
export class OwnedPartitions implements DeliverySource {
  consumers: readonly PullConsumer[] = [];
  readonly #worker: WorkerParts;
  readonly #newPartition: (number: number) => Partition;
  readonly #lease: Lease;
  readonly #lot: ParkingLot | undefined;
  /** As last read. */
  #membership: Membership | undefined;
  /** By number. */
  readonly #partitions = new Map<number, Partition>();
  readonly #byConsumer = new WeakMap<PullConsumer, Partition>();
  #bucketIsUnreachable = false;

  constructor(
    durables: readonly Durable[],
    worker: WorkerParts,
    options: NonNullable<Settings["ordered"]>,
    parking: ParkingSetup | undefined,
  ) {
    const { stream, consumer, maxPendingBytes } = worker.settings;
    const key = consumerKey(stream, durableNameOf(consumer));
    const freeFor = (own: PullConsumer) =>
      this.consumers.reduce(
        (free, consumer) => consumer === own ? free : free - consumer.bytesTaken,
        maxPendingBytes,
      );
    const heldByAll = () => this.consumers.reduce((sum, { held }) => sum + held.bytes, 0);
    // A partition may go beyond its share while that leaves half of all the bytes free.
    const mayBorrow = (held: number) =>
      held + (worker.nc.info?.max_payload ?? 0) <= maxPendingBytes / 2;
    this.#lot = parking && new ParkingLot(worker, parking, {
      mayPark: () => this.#membership!.members.every(({ park }) => park === options.park),
      crashesOf: (number) => this.#membership!.crashes?.[number] ?? 0,
    });
    const owner: Owner = {
      lot: this.#lot,
      requireNoneStranded: () =>
        requireNoneStranded(worker.manager, worker.settings, parking?.place),
      holds: () => this.#lease.holds(),
      isInDoubt: () => this.#lease.isInDoubt,
      // Each may ask for an equal part of what is free, so that open requests starve none.
      maxBytes: (consumer) => {
        const [count, held] = [this.#partitions.size, heldByAll()];
        const share = mayBorrow(held) ? Infinity : Math.ceil(maxPendingBytes / count);
        const part = Math.ceil((maxPendingBytes - held) / count);
        return Math.min(share, consumer.held.bytes + part, freeFor(consumer));
      },
      mayExceed: (consumer) =>
        freeFor(consumer) > consumer.held.bytes &&
        (consumer.held.size === 0 || mayBorrow(heldByAll())),
    };
    this.#worker = worker;
    this.#newPartition = (number) => new Partition(number, durables[number], worker, owner);
    this.#worker.scheduler.show({ partitions: [] });
    this.#lease = new Lease(key, options, {
      assigned: (owned, share, membership) => {
        this.#membership = membership;
        this.#assigned(owned, share);
      },
      evicted: () => this.#evicted(),
      bucketUnreachable: (cause) => this.#bucketUnreachable(cause),
      fail: (cause) => worker.fail(cause),
    });
  }

  get stalled(): boolean {
    return this.#bucketIsUnreachable || this.consumers.some((consumer) => consumer.monitor.stalled);
  }

  finish(job: DeliveryJob, kind: AckKind): void {
    this.#partitionOf(job).finish(job, kind);
  }

  abandon(job: DeliveryJob): void {
    if (this.#partitionOf(job).state === "closed") this.#worker.scheduler.countFate("retried");
    else if (job.delivery.isHeld) this.#worker.scheduler.retry(job, RECORD_RETRY_MS);
  }

  takes(job: DeliveryJob): boolean {
    return !!this.#lot && this.#partitionOf(job).parking!.takes(job);
  }

  holdsBack(job: DeliveryJob): boolean {
    return !!this.#lot && this.#partitionOf(job).parking!.holdsBack(job);
  }

  mayStart(job: DeliveryJob): boolean {
    return this.#partitionOf(job).isWorking();
  }

  reconnected(): void {
    this.#lease.reconnected();
    for (const partition of this.#partitions.values()) partition.reconnected();
  }

  /** A paused process keeps its partitions, and all that it holds. */
  paused(paused: boolean): void {
    if (paused) this.consumers.forEach((consumer) => consumer.withdraw(false));
  }

  halt(): Promise<void> {
    this.#lease.leave();
    this.#assigned([], 0);
    return this.#lease.ended;
  }

  close(): Promise<unknown> {
    const saved = Array.from(this.#partitions.values(), (one) => one.saveHistories());
    this.#closeAll();
    this.#lot?.close();
    this.#lease.close();
    return Promise.all([...saved, this.#lease.ended]);
  }

  #partitionOf(job: DeliveryJob): Partition {
    return this.#byConsumer.get(job.consumer)!;
  }

  /** Opens the partitions that are new, and starts to release any beyond its share. */
  #assigned(owned: readonly number[], share: number): void {
    for (const number of owned) if (!this.#partitions.has(number)) this.#open(number);
    const kept = [...this.#partitions].filter(([, { state }]) =>
      state === "working" || state === "recovering"
    );
    for (const [number, partition] of kept.slice(share)) {
      partition.release().then(() => {
        if (this.#partitions.get(number) !== partition) return;
        this.#partitions.delete(number);
        this.#lease.free(number);
        this.#show();
      });
    }
  }

  #open(number: number): void {
    const partition = this.#newPartition(number);
    this.#partitions.set(number, partition);
    this.#byConsumer.set(partition.consumer, partition);
    this.#show();
  }

  #evicted(): void {
    if (this.#partitions.size === 0) return;
    const { blockedLoop: { recentMs }, settings } = this.#worker;
    const cause = recentMs > settings.ordered!.leaseMs / 4
      ? `. The cause: ${describeBlock(recentMs)}; ${BLOCKED_LOOP_FIX}`
      : "";
    const reason = new Error(
      "the lease on its partitions was not renewed in time, so their work was given up; " +
        "it goes on here or in another process" + cause,
    );
    this.#worker.report(reason);
    this.#closeAll(reason);
  }

  #closeAll(reason?: Error): void {
    const partitions = [...this.#partitions.values()];
    this.#partitions.clear();
    this.#show();
    for (const partition of partitions) partition.close(reason);
  }

  #bucketUnreachable(cause: unknown): void {
    this.#bucketIsUnreachable = cause !== undefined;
    this.#worker.stallChanged();
    if (cause === undefined || !isUp(this.#worker.nc)) return;
    const text = "the bucket of ordered does not answer, so no partition can be owned";
    this.#worker.report(new Error(`${text}: ${messageOf(cause)}`, { cause }));
  }

  #show(): void {
    this.consumers = Array.from(this.#partitions.values(), ({ consumer }) => consumer);
    this.#worker.scheduler.show({ partitions: [...this.#partitions.keys()].sort((a, b) => a - b) });
    this.#worker.stallChanged();
  }
}
