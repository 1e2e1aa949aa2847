import type { Bucket } from "../../internal/connection.ts";
import { messageOf } from "../../internal/text/show.ts";
import type { Lane } from "../../run/job.ts";
import { isUp } from "../../internal/watch.ts";
import type { AckKind } from "../consume/delivery.ts";
import type { DeliveryJob } from "../consume/delivery_job.ts";
import { type DeliverySource, givenUpUnrun, type WorkerParts } from "../consume/delivery_source.ts";
import { retryInPlace } from "../consume/failures.ts";
import type { Feed } from "../consume/feed.ts";
import type { Settings } from "../consume/options.ts";
import { type Durable, durableNameOf } from "../setup/preflight.ts";
import { Lease } from "./lease.ts";
import { Partition } from "./partition.ts";
import { rosterKey } from "./roster.ts";
import { SoloRuns } from "./solo_runs.ts";

/** How long a job waits before it tries again to be recorded in a bucket that did not answer. */
const RECORD_RETRY_MS = 1000;

/** The deliveries of `ordered`: those of the partitions that this process has a lease on. */
export class OwnedPartitions implements DeliverySource {
  feeds: readonly Feed[] = [];
  readonly #durables: readonly Durable[];
  readonly #worker: WorkerParts;
  readonly #store: Bucket;
  readonly #key: string;
  readonly #lease: Lease;
  /** By number. */
  readonly #partitions = new Map<number, Partition>();
  readonly #byFeed = new WeakMap<Lane, Partition>();
  #bucketIsSilent = false;

  constructor(
    durables: readonly Durable[],
    worker: WorkerParts,
    options: NonNullable<Settings["ordered"]>,
  ) {
    const { stream, consumer } = worker.settings;
    this.#durables = durables;
    this.#worker = worker;
    this.#store = options.store;
    this.#key = rosterKey(stream, durableNameOf(consumer));
    worker.scheduler.show({ partitions: [] });
    this.#lease = new Lease(this.#key, options, {
      assigned: (owned, share) => this.#assigned(owned, share),
      evicted: () => this.#evicted(),
      troubled: (cause) => this.#troubled(cause),
      fail: (cause) => worker.fail(cause),
    });
  }

  get stalled(): boolean {
    return this.#bucketIsSilent || this.feeds.some((feed) => feed.stalled);
  }

  answer(job: DeliveryJob, answer: AckKind): void {
    this.#partitionOf(job).answer(job, answer);
  }

  abandon(job: DeliveryJob): void {
    if (this.#partitionOf(job).state === "closed") this.#worker.scheduler.countFate("retried");
    else retryInPlace(this.#worker, job, RECORD_RETRY_MS);
  }

  mayStart(job: DeliveryJob): boolean {
    return this.#lease.holds() && this.#partitionOf(job).state === "working";
  }

  async beforeAlone(job: DeliveryJob): Promise<void> {
    const { delivery } = job;
    if (!await this.#partitionOf(job).soloRuns.begin(delivery.msg.seq)) {
      job.fault = delivery.condemned = { error: givenUpUnrun(delivery) };
    }
    // If the lease has run out meanwhile, this aborts the job.
    this.#lease.holds();
  }

  afterAlone(job: DeliveryJob): void {
    const { state, soloRuns } = this.#partitionOf(job);
    if (state !== "closed") soloRuns.end(job.source.seq);
  }

  reconnected(): void {
    for (const partition of this.#partitions.values()) {
      partition.recover(true);
      partition.feed.puller.reconnected();
    }
  }

  /** A paused process keeps its partitions, and all that it holds. */
  paused(paused: boolean): void {
    if (paused) { for (const { puller } of this.feeds) puller.withdraw(false); }
  }

  halt(): Promise<void> {
    this.#lease.leave();
    this.#assigned([], 0);
    return this.#lease.ended;
  }

  close(): Promise<void> {
    this.#closeAll();
    this.#lease.close();
    return this.#lease.ended;
  }

  #partitionOf(job: DeliveryJob): Partition {
    return this.#byFeed.get(job.lane!)!;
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
    const owner = {
      holds: () => this.#lease.holds(),
      maxBytes: () => Math.ceil(this.#worker.settings.maxPendingBytes / this.#partitions.size),
    };
    const soloRuns = new SoloRuns(this.#store, `${this.#key}.${number}`);
    const partition = new Partition(this.#durables[number], this.#worker, owner, soloRuns);
    this.#partitions.set(number, partition);
    this.#byFeed.set(partition.feed, partition);
    this.#show();
  }

  #evicted(): void {
    if (this.#partitions.size === 0) return;
    const reason = new Error(
      "the lease on its partitions was not renewed in time, so their work was given up; " +
        "it goes on here or in another process",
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

  #troubled(cause: unknown): void {
    this.#bucketIsSilent = cause !== undefined;
    this.#worker.stallChanged();
    if (cause === undefined || !isUp(this.#worker.nc)) return;
    const text = `the bucket of ordered does not answer, so no partition can be owned: ${
      messageOf(cause)
    }`;
    this.#worker.report(new Error(text, { cause }));
  }

  #show(): void {
    this.feeds = Array.from(this.#partitions.values(), ({ feed }) => feed);
    this.#worker.scheduler.show({ partitions: [...this.#partitions.keys()].sort((a, b) => a - b) });
    this.#worker.stallChanged();
  }
}
