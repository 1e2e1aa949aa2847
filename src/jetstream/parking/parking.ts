import type { JobSource } from "../../run/job.ts";
import { BusyMap } from "../../internal/async/busy_map.ts";
import { whileParked } from "../consume/attempts.ts";
import { Delivery } from "../consume/delivery.ts";
import type { DeliveryJob } from "../consume/delivery_job.ts";
import type { WorkerParts } from "../consume/delivery_source.ts";
import type { StoredHistory } from "../consume/history_store.ts";
import { MAX_WAITING } from "../consume/pull/prefetch.ts";
import type { PullConsumer } from "../consume/pull/pull_consumer.ts";
import { RedeliveryNotes } from "../consume/redelivery_notes.ts";
import { type Amount, limitOf } from "../dead_letters/stream_limits.ts";
import { type JobOwner, ParkedJob, ParkedMsg } from "./parked_job.ts";
import { type KeyHost, ParkedKey } from "./parked_key.ts";
import { keyToken, type ParkedMessage } from "./parked_message.ts";
import type { Member, ParkingLot } from "./parking_lot.ts";
import { isCrowded, type KeyBacklog, keysToPark } from "./selection.ts";

/** What parking needs of its partition. */
export interface ParkingPartition {
  readonly number: number;
  readonly consumer: PullConsumer;
  isWorking(): boolean;
  unackedOf(key: string): number[];
  ack(delivery: Delivery): void;
  /** Hands a job to the scheduler, to run in isolation if it is suspected of crashing workers. */
  run(job: DeliveryJob): void;
  /** Treats a held message as if it had just arrived. */
  resubmit(delivery: Delivery): void;
}

/** When a key could not be parked, the next try is this much later. */
const REST_MS = 5000;

/**
 * One partition's parked keys: a source of deliveries beside its consumer. It takes the messages of
 * a waiting key from the consumer, and gives them to the scheduler when the key is due.
 */
export class Parking implements KeyHost, Member {
  readonly lot: ParkingLot;
  readonly partition: ParkingPartition;
  readonly consumer: PullConsumer;
  /** Its name is the consumer's, so a key's parked and held messages can never run side by side. */
  readonly jobSource: JobSource;
  readonly crashes: number;
  isClosed = false;
  readonly #worker: WorkerParts;
  readonly #prefix: string;
  /** By the last token of their subjects, which is all that a new owner knows of them at first. */
  readonly #keys = new Map<string, ParkedKey>();
  /** By stream sequence, the parked messages that are in memory: the first of each key. */
  readonly #firsts = new BusyMap<number, Delivery>();
  readonly #notes = new RedeliveryNotes();
  /** By a key's first held message, from when it counts as waiting. */
  readonly #waitsFrom = new WeakMap<Delivery, number>();
  /** First messages that were running when their keys were chosen. They are parked if they fail. */
  readonly #chosen = new WeakSet<Delivery>();
  #nextCheckAt = 0;

  constructor(lot: ParkingLot, partition: ParkingPartition) {
    this.lot = lot;
    this.#worker = lot.worker;
    this.partition = partition;
    this.consumer = partition.consumer;
    this.jobSource = { name: this.consumer.name, deferred: 0, heldKeys: 0 };
    this.#prefix = `${lot.prefix}.${partition.number}.`;
    this.crashes = lot.peers.crashesOf(partition.number);
    lot.members.add(this);
  }

  /** Whether no work goes on, and a new owner would find all copies stored and none finished. */
  get isSettled(): boolean {
    if (this.jobSource.heldKeys > 0) return false;
    for (const key of this.#keys.values()) if (!key.isSettled) return false;
    return true;
  }

  /** The first message of each key that waits, for its history to be saved. */
  get waiting(): Delivery[] {
    return this.#firsts.values().filter(({ attempts }) => attempts.wait);
  }

  /** Asks the stream's leader which keys are parked. Nothing of the partition may start before. */
  async load(): Promise<void> {
    this.lot.forgetHistories();
    for await (const page of this.lot.stream.counts(`${this.#prefix}*`)) {
      for (const [subject, count] of page) {
        const token = subject.slice(this.#prefix.length);
        if (!this.isClosed && !this.#keys.has(token)) this.#addKey(token, count);
      }
    }
    // The bucket may have lost it.
    if (this.#keys.size > 0) await this.lot.recordPlace();
  }

  /** Takes the message that has arrived, if its key is parked. */
  takes(job: DeliveryJob): boolean {
    if (this.#keys.size === 0 || job instanceof ParkedJob) return false;
    this.#worker.scheduler.assignKey(job);
    const { delivery } = job;
    delivery.key = job.key;
    const key = job.key === undefined ? undefined : this.#keys.get(keyToken(delivery.userKey!));
    key?.copier.add(delivery);
    return !!key;
  }

  /** Whether a job that has its turn must wait: for its payload, or to be parked. */
  holdsBack(job: DeliveryJob): boolean {
    if (job instanceof ParkedJob) {
      job.awaitsPayload = !job.source.isLoaded && job.delivery.isHeld;
      if (job.awaitsPayload) job.owner.jobChanged();
      return job.awaitsPayload;
    }
    if (job.notBefore === 0 || !this.#chosen.delete(job.delivery)) return false;
    queueMicrotask(() => {
      if (this.#mayPark()) this.#park([job.delivery]);
      if (job.state === "waiting") this.#worker.scheduler.wake([job]);
    });
    return true;
  }

  /** The partition has withdrawn all jobs. It will submit again the messages that it holds. */
  suspend(): void {
    for (const key of this.#keys.values()) {
      key.copier.clear();
      key.jobChanged();
    }
  }

  resume(): void {
    for (const key of this.#keys.values()) key.jobChanged();
  }

  close(): void {
    this.isClosed = true;
    this.lot.members.delete(this);
    this.suspend();
    for (const { count } of this.#keys.values()) this.lot.count(-1, -count);
    this.#keys.clear();
    for (const delivery of this.#firsts.values()) {
      // Its record stays in the bucket, for the next owner.
      delivery.stored = undefined;
      delivery.release();
    }
    this.#worker.scheduler.withdrawSetAside();
  }

  async check(): Promise<void> {
    if (performance.now() < this.#nextCheckAt || this.#choose().length === 0) return;
    if (!this.lot.hasRoom()) return;
    this.#nextCheckAt = Infinity;
    try {
      await this.lot.prepare();
      this.#park(this.#choose());
      this.#nextCheckAt = 0;
    } catch (error) {
      if (!this.isClosed) this.lot.reportFailure("copy", error);
      this.#nextCheckAt = performance.now() + REST_MS;
    }
  }

  retryNow({ seq, wait }: StoredHistory): void {
    const delivery = this.#firsts.get(seq);
    if (!delivery || delivery.attempts.wait?.dueAt !== wait?.dueAt) return;
    delivery.endWait();
    if (delivery.job) this.#worker.scheduler.wake([delivery.job]);
  }

  isWorking(): boolean {
    return !this.isClosed && this.partition.isWorking();
  }

  deliveryOf({ envelope }: Omit<ParkedMessage, "data">, original?: Delivery): Delivery {
    const msg = new ParkedMsg(this.#worker.nc, envelope.subject, envelope.ack);
    const delivery = new Delivery(msg, undefined, this.#notes, this.#forget);
    delivery.attempts = whileParked({ ...delivery.attempts, ...original?.attempts });
    if (original) {
      delivery.continueFrom(original);
      delivery.isPostponed = original.isPostponed;
      delivery.outageScope = original.outageScope;
      msg.setDeliveryCount(original.msg.info.deliveryCount);
      this.#worker.outage?.replace(original, delivery);
    }
    delivery.isParked = true;
    delivery.key = this.jobSource.name + envelope.key;
    this.#firsts.set(msg.seq, delivery);
    return delivery;
  }

  async restore(delivery: Delivery, crashes: number): Promise<void> {
    await this.lot.restore(delivery);
    delivery.attempts = whileParked(delivery.attempts, crashes);
    const { deliveries, failures, waits } = delivery.attempts;
    const msg = delivery.msg as ParkedMsg;
    msg.setDeliveryCount(Math.max(msg.info.deliveryCount, deliveries + failures + waits));
  }

  submit(delivery: Delivery, owner: JobOwner): void {
    const job = new ParkedJob(delivery, this.consumer, this.jobSource, owner);
    job.key = delivery.key;
    this.partition.run(job);
  }

  unpark({ subject }: ParkedKey, held: Delivery[]): void {
    this.#keys.delete(subject.slice(this.#prefix.length));
    this.lot.count(-1, 0);
    // Its copy may be what has failed.
    if (held.length > 0) this.#waitsFrom.set(held[0], performance.now() + REST_MS);
    for (const delivery of held) {
      if (delivery.state === "held" && this.isWorking()) this.partition.resubmit(delivery);
    }
    // Any that is still counted as pending has been purged.
    if (this.lot.isEmpty) this.#worker.scheduler.withdrawSetAside();
  }

  readonly #forget = ({ msg }: Delivery): void => void this.#firsts.delete(msg.seq);

  #addKey(token: string, count: number): ParkedKey {
    const key = new ParkedKey(this.#prefix + token, count, this);
    this.#keys.set(token, key);
    this.lot.count(1, 0);
    return key;
  }

  /** When no key can run, to park one would make room for nothing. */
  #mayPark(): boolean {
    const { scheduler, outage } = this.#worker;
    return !scheduler.paused && !outage?.stopsAll && this.lot.peers.mayPark() && this.isWorking();
  }

  /** The first messages of the keys that should be parked now. */
  #choose(): Delivery[] {
    const { held, monitor } = this.consumer;
    const limit: Amount = {
      messages: Math.min(limitOf(monitor.config.max_ack_pending), MAX_WAITING),
      bytes: this.#worker.settings.maxPendingBytes / this.lot.members.size,
    };
    const isFull = isCrowded({ messages: held.size, bytes: held.bytes }, limit);
    if (!isFull || !this.#mayPark()) return [];
    const now = performance.now();
    const waiting = held.waitingKeys().map((key): KeyBacklog & { first: Delivery } => {
      const { first } = key;
      if (!this.#waitsFrom.has(first)) this.#waitsFrom.set(first, now);
      const from = this.#waitsFrom.get(first)!;
      return { ...key, waitMs: from > now ? 0 : Math.max(now, first.notBefore) - from };
    });
    return keysToPark(waiting, limit).map(({ first }) => first);
  }

  /** Takes the keys of these messages out of the scheduler, and has all their messages copied. */
  #park(firsts: Delivery[]): void {
    const parked = new Map<string | undefined, ParkedKey>();
    for (const first of firsts) {
      const job = first.job as DeliveryJob | undefined;
      if (job?.state !== "waiting") this.#chosen.add(first);
      else if (this.lot.hasRoom()) parked.set(job.key, this.#addKey(keyToken(first.userKey!), 0));
    }
    for (const { key, delivery } of this.#worker.scheduler.setAside((job) => parked.has(job.key))) {
      parked.get(key)!.copier.add(delivery);
    }
  }
}
