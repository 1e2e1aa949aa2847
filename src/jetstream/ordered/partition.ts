import { Condition } from "../../internal/async/condition.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { AckKind, Delivery } from "../consume/delivery.ts";
import { DeliveryJob } from "../consume/delivery_job.ts";
import type { WorkerParts } from "../consume/delivery_source.ts";
import { isolateIfSuspected } from "../consume/poison_messages.ts";
import { type Durable, PullConsumer } from "../consume/pull/pull_consumer.ts";
import { ParkedJob } from "../parking/parked_job.ts";
import { Parking } from "../parking/parking.ts";
import type { ParkingLot } from "../parking/parking_lot.ts";
import { AckOrder } from "./ack_order.ts";
import { Recovery } from "./recovery.ts";

/**
 * - `recovering`: it gathers all that is unacked, and starts nothing.
 * - `working`: messages arrive in order, and are run.
 * - `releasing`: it finishes the jobs that are running, to pass to another process.
 * - `closed`: all that it held is nakked.
 */
type PartitionState = "recovering" | "working" | "releasing" | "closed";

/** What a partition needs of the process that owns it. */
export interface Owner {
  /** With `park`. */
  readonly lot: ParkingLot | undefined;
  /** Throws if keys are parked where this process would not look for them. */
  requireNoneStranded(): Promise<void>;
  /** Whether the lease still holds. */
  holds(): boolean;
  /** Whether the lease may have passed on, although it `holds`. */
  isInDoubt(): boolean;
  /**
   * A consumer's share of `maxPendingBytes`, and whether it may take one message that is larger.
   */
  maxBytes(consumer: PullConsumer): number;
  mayExceed(consumer: PullConsumer): boolean;
}

/** How often a partition looks whether it can go on: at first, and at most. */
const FIRST_CHECK_MS = 5;
const LAST_CHECK_MS = 100;
/** When no ack has been confirmed for this long, those on their way count as lost. */
const CONFIRM_MS = 1000;

/** One durable consumer that this process alone works on, with each key's messages in order. */
export class Partition {
  state: PartitionState = "working";
  readonly consumer: PullConsumer;
  readonly parking: Parking | undefined;
  readonly #worker: WorkerParts;
  /** Without the `key` option, all its messages have this one key. */
  readonly #onlyKey: string | undefined;
  readonly #owner: Owner;
  readonly #acks: AckOrder;
  readonly #recovery: Recovery;
  /** By stream sequence, what a recovery has nakked. If it returns, it goes on as it was. */
  readonly #nakked = new Map<number, Delivery>();
  /** False from the start of a recovery until it succeeds. Acks are then held back. */
  #sendsAcks = true;
  #knowsParkedKeys = false;
  readonly #closed = new Condition();

  constructor(number: number, durable: Durable, worker: WorkerParts, owner: Owner) {
    this.#worker = worker;
    this.#owner = owner;
    this.consumer = new PullConsumer(durable, worker, {
      wanted: () => {
        if (this.state === "working") return this.#acks.isBehind ? 0 : worker.roomIn(this.consumer);
        return this.state === "recovering" ? this.#recovery.wanted() : 0;
      },
      // All that is unacked must be held before any of it runs, whatever its size.
      maxBytes: () => this.state === "recovering" ? Infinity : owner.maxBytes(this.consumer),
      mayExceed: () => owner.mayExceed(this.consumer),
      startOver: () => {
        this.#acks.reset();
        this.#recovery.startOver();
      },
      consumerReplaced: () => this.recover(true),
      saw: (msg) => this.#recovery.saw(msg, this.state === "recovering") || this.recover(),
      extendDeadline: ({ msg }) => msg.working(),
      deliver: (delivery) => {
        if (this.state === "working") this.#submit(delivery);
        else this.consumer.pull();
      },
    });
    this.#onlyKey = worker.settings.key ? undefined : this.consumer.name;
    this.#recovery = new Recovery(this.consumer.held);
    this.#acks = new AckOrder(worker.nc, owner.holds, () => this.consumer.pull());
    this.parking = owner.lot && new Parking(owner.lot, {
      number,
      consumer: this.consumer,
      isWorking: () => this.isWorking(),
      unackedOf: (key) => this.#acks.unconfirmedOf(key),
      ack: (delivery) => this.#finish(delivery, "ack"),
      run: (job) => this.#run(job),
      resubmit: (delivery) => this.#submit(delivery),
    });
    this.recover();
  }

  /**
   * Whether a job may start. A lease that has run out closes it, and one in doubt starts a
   * recovery.
   */
  isWorking(): boolean {
    if (!this.#owner.holds()) return false;
    if (this.#owner.isInDoubt()) this.recover(true);
    return this.state === "working";
  }

  /** The job has succeeded, or its dead letter is stored. */
  finish(job: DeliveryJob, kind: AckKind): void {
    if (job.delivery.state !== "held") return;
    if (job instanceof ParkedJob) return job.owner.finished();
    job.delivery.key = job.key;
    this.#finish(job.delivery, kind);
  }

  /**
   * working → recovering: at a takeover, a reconnect, a gap in the deliveries, a new consumer, or a
   * doubt about the lease.
   */
  recover(mayBeIntact = false): void {
    if (this.state !== "working") return;
    this.state = "recovering";
    this.#sendsAcks = false;
    this.#withdrawJobs();
    this.#gather(mayBeIntact);
  }

  reconnected(): void {
    this.recover(true);
    this.consumer.reconnected();
  }

  /** working or recovering → releasing → closed. Resolves when no more will be done here. */
  async release(): Promise<void> {
    this.state = "releasing";
    this.#withdrawJobs();
    await this.consumer.withdraw(true);
    await this.#until(
      "releasing",
      () =>
        this.#runningJobs().length + this.consumer.heldKeys === 0 &&
        (this.parking?.isSettled ?? true),
    );
    await this.#awaitAcks("releasing");
    if (this.state !== "releasing") return;
    await this.saveHistories();
    this.close();
  }

  /** Stores the attempts and due times of all that is held, for the next owner. */
  saveHistories(): Promise<void> {
    return this.#worker.histories!.save([...this.#inStreamOrder(), ...this.parking?.waiting ?? []]);
  }

  /** any → closed. Aborts what still runs, and naks all that is held. */
  close(reason?: Error): void {
    if (this.state === "closed") return;
    this.state = "closed";
    this.#closed.notify();
    this.consumer.close();
    this.#acks.close();
    this.#withdrawJobs();
    this.parking?.close();
    if (!this.#worker.nc.isClosed()) {
      for (const delivery of this.#inStreamOrder()) delivery.nakUncounted();
    }
    if (reason) this.#runningJobs().forEach((job) => this.#worker.scheduler.giveUp(job, reason));
  }

  #finish(delivery: Delivery, kind: AckKind): void {
    if (delivery.state !== "held") return;
    delivery.finish(kind);
    // In a recovery an older message of its key may turn up, and must then be acked first.
    if (this.#sendsAcks) this.#acks.add(delivery);
  }

  async #gather(mayBeIntact: boolean): Promise<void> {
    this.#recovery.begin(mayBeIntact);
    await this.#awaitAcks("recovering");
    if (this.state !== "recovering") return;
    const inDoubt = this.#acks.reset();
    if (inDoubt.length > 0) {
      this.#nak(inDoubt);
      this.#recovery.begin(false);
    }
    const overdueAt = performance.now() + 2 * this.consumer.monitor.ackWaitMs + 5000;
    await this.#until("recovering", () => this.#findParkedKeys(overdueAt));
    await this.#until("recovering", async () => {
      await this.#worker.histories!.restore(this.consumer.held.values());
      const check = this.#recovery.asking();
      const info = await this.consumer.monitor.info().catch(() => "no reply" as const);
      if (this.state !== "recovering") return true;
      const finding = info === "no reply" ? "missing" : check(info);
      const isIdle = this.#runningJobs().length === 0;
      const isReady = finding === "intact" || (finding === "complete" && isIdle);
      const isRestored = this.consumer.held.values().every((one) => one.isRestored);
      if (isReady && isRestored && !this.#owner.isInDoubt()) {
        this.#resume();
      } else if (finding === "doubtful" && isIdle) {
        this.#nak(this.#inStreamOrder());
        this.#recovery.begin(false);
      } else if (performance.now() > overdueAt && isUp(this.#worker.nc)) {
        this.consumer.monitor.stallReason = finding === "missing"
          ? "some unacked ones have not come here, and order needs them first. See that nothing " +
            "without the ordered option pulls from it"
          : "after a lost message, order needs the running ones to end first";
      }
      this.consumer.pull();
      return this.state !== "recovering";
    });
  }

  /** Resolves to whether it knows which keys are parked. Only an owner parks, so it asks once. */
  async #findParkedKeys(overdueAt: number): Promise<boolean> {
    if (this.#knowsParkedKeys) return true;
    try {
      await this.#owner.requireNoneStranded();
      await this.parking?.load();
      return this.#knowsParkedKeys = true;
    } catch (error) {
      if (Object(error).code === "KEYS_PARKED") this.#worker.fail(error as Error);
      else if (performance.now() > overdueAt && isUp(this.#worker.nc)) {
        this.consumer.monitor.stallReason = `it is not known which keys are parked: ${
          messageOf(error)
        }`;
      }
      return false;
    }
  }

  #nak(deliveries: Delivery[]): void {
    this.#withdrawJobs();
    for (const delivery of deliveries) {
      // Keep the older record: it holds the key and the stored output ids, which a redelivery
      // lacks.
      if (!this.#nakked.has(delivery.msg.seq)) this.#nakked.set(delivery.msg.seq, delivery);
      delivery.nakUncounted();
    }
  }

  /** recovering → working */
  #resume(): void {
    this.#withdrawJobs();
    this.state = "working";
    this.#sendsAcks = true;
    this.consumer.monitor.stallReason = undefined;
    /** The keys that have a message to run. Their later ones run after it, finished or not. */
    const open = new Set<string>();
    const running = new Set(this.#runningJobs().map((job) => job.delivery));
    for (const delivery of this.#inStreamOrder()) {
      if (this.state !== "working") return;
      if (running.has(delivery)) continue;
      const earlier = this.#nakked.get(delivery.msg.seq);
      if (earlier) delivery.continueFrom(earlier);
      if (delivery.state === "finished" && !open.has(delivery.key!)) this.#acks.add(delivery);
      else {
        delivery.reopen();
        const { key } = this.#submit(delivery);
        if (key !== undefined) open.add(key);
      }
    }
    this.#nakked.clear();
    this.parking?.resume();
    this.#worker.scheduler.pump();
  }

  #submit(delivery: Delivery): DeliveryJob {
    const job = new DeliveryJob(delivery, this.consumer);
    job.key = delivery.key ?? this.#onlyKey;
    this.#run(job);
    delivery.key = job.key;
    return job;
  }

  #run(job: DeliveryJob): void {
    isolateIfSuspected(job, this.#worker, this.#owner.holds);
    this.#worker.submit(job);
  }

  #inStreamOrder(): Delivery[] {
    return this.consumer.held.values().sort((a, b) => a.msg.seq - b.msg.seq);
  }

  #withdrawJobs(): void {
    this.#worker.scheduler.withdraw((job) => job.consumer === this.consumer);
    this.parking?.suspend();
  }

  #runningJobs(): DeliveryJob[] {
    return this.#worker.scheduler.running().filter((job) => job.consumer === this.consumer);
  }

  #awaitAcks(state: PartitionState): Promise<void> {
    let [seen, lostAt] = [-1, 0];
    return this.#until(state, () => {
      const { confirmedAcks, isSettled } = this.#acks;
      if (confirmedAcks > seen) [seen, lostAt] = [confirmedAcks, performance.now() + CONFIRM_MS];
      return isSettled || performance.now() > lostAt;
    });
  }

  /** Waits until the condition holds, or the partition has left the state. */
  async #until(state: PartitionState, holds: () => boolean | Promise<boolean>): Promise<void> {
    for (let ms = FIRST_CHECK_MS; this.state === state && !await holds(); ms *= 1.5) {
      if (this.state !== state) return;
      await this.#closed.wait(Math.min(ms, LAST_CHECK_MS));
    }
  }
}
