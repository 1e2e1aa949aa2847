import { Condition } from "../../internal/async/condition.ts";
import type { Connection } from "../../internal/connection.ts";
import { isUp } from "../../internal/watch.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import type { AckKind, Delivery } from "../consume/delivery.ts";
import { DeliveryJob } from "../consume/delivery_job.ts";
import type { WorkerParts } from "../consume/delivery_source.ts";
import { type Durable, PullConsumer } from "../consume/pull/pull_consumer.ts";
import { isolateIfSuspected } from "../consume/suspects.ts";
import { AckOrder } from "./ack_order.ts";
import { Recovery } from "./recovery.ts";

/**
 * - `recovering`: it gathers all that is unacked, and starts nothing.
 * - `working`: messages arrive in order, and are run.
 * - `releasing`: it finishes the jobs that are running, to pass to another process.
 * - `closed`: all that it held is handed back.
 */
type PartitionState = "recovering" | "working" | "releasing" | "closed";

/** What a partition needs of the process that owns it. */
export interface Owner {
  /** Whether the lease still holds. */
  holds(): boolean;
  /** Whether the lease may have passed on, although it `holds`. */
  isInDoubt(): boolean;
  /** A consumer's share of `maxPendingBytes`, and whether it may take one message that is larger. */
  maxBytes(consumer: PullConsumer): number;
  mayExceed(consumer: PullConsumer): boolean;
}

/** How often a partition looks whether it can go on: at first, and at most. */
const FIRST_CHECK_MS = 5;
const LAST_CHECK_MS = 100;
/** When no answer has been confirmed for this long, those on their way count as lost. */
const CONFIRM_MS = 1000;

/** One durable consumer that this process alone works on, with each key's messages in order. */
export class Partition {
  state: PartitionState = "working";
  readonly consumer: PullConsumer;
  readonly #worker: WorkerParts;
  readonly #nc: Connection;
  readonly #scheduler: Scheduler<DeliveryJob>;
  /** Without the `key` option, all its messages have this one key. */
  readonly #onlyKey: string | undefined;
  readonly #owner: Owner;
  readonly #acks: AckOrder;
  readonly #recovery: Recovery;
  /** By stream sequence, what a recovery has handed back. If it returns, it goes on as it was. */
  readonly #handedBack = new Map<number, Delivery>();
  /** False from the start of a recovery until it succeeds. Answers are then held back. */
  #answersInOrder = true;
  readonly #closed = new Condition();

  constructor(durable: Durable, worker: WorkerParts, owner: Owner) {
    this.#worker = worker;
    this.#owner = owner;
    this.#nc = worker.nc;
    this.#scheduler = worker.scheduler;
    this.consumer = new PullConsumer(durable, worker, {
      wanted: () => {
        if (this.state === "working") return this.#acks.isBehind ? 0 : worker.roomIn(this.consumer);
        return this.state === "recovering" ? this.#recovery.wanted() : 0;
      },
      // All that is unacked must be in hand before any of it runs, whatever its size.
      maxBytes: () => this.state === "recovering" ? Infinity : owner.maxBytes(this.consumer),
      mayExceed: () => owner.mayExceed(this.consumer),
      startOver: () => {
        this.#acks.reset();
        this.#recovery.startOver();
      },
      consumerReplaced: () => this.recover(true),
      saw: (msg) => this.#recovery.saw(msg) || this.recover(),
      extendDeadline: ({ msg }) => msg.working(),
      deliver: (delivery) => {
        if (this.state === "working") this.#submit(delivery);
        else this.consumer.pull();
      },
    });
    this.#onlyKey = worker.settings.key ? undefined : this.consumer.name;
    this.#recovery = new Recovery(this.consumer.held);
    this.#acks = new AckOrder(worker.nc, owner.holds, () => this.consumer.pull());
    this.recover();
  }

  /** The job has succeeded, or its dead letter is stored. */
  finish({ delivery, key }: DeliveryJob, kind: AckKind): void {
    if (delivery.state !== "held") return;
    delivery.key = key;
    delivery.finish(kind);
    // In a recovery an older message of its key may turn up, and must then be acked first.
    if (this.#answersInOrder) this.#acks.add(delivery);
  }

  /** working → recovering: at a takeover, a reconnect, a gap in the deliveries, a new consumer, or a doubt about the lease. */
  recover(mayBeIntact = false): void {
    if (this.state !== "working") return;
    this.state = "recovering";
    this.#answersInOrder = false;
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
    await this.#until("releasing", () => this.#runningJobs().length + this.consumer.heldKeys === 0);
    await this.#awaitAnswers("releasing");
    if (this.state !== "releasing") return;
    await this.saveHistories();
    this.close();
  }

  /** Stores the attempts and due times of all that is held, for the next owner. */
  saveHistories(): Promise<void> {
    return this.#worker.histories!.save(this.#inStreamOrder());
  }

  /** any → closed. Aborts what still runs, and hands back all that is held. */
  close(reason?: Error): void {
    if (this.state === "closed") return;
    this.state = "closed";
    this.#closed.notify();
    this.consumer.close();
    this.#acks.close();
    this.#withdrawJobs();
    if (!this.#nc.isClosed()) {
      for (const delivery of this.#inStreamOrder()) delivery.nakUncounted();
    }
    if (reason) this.#runningJobs().forEach((job) => this.#scheduler.giveUp(job, reason));
  }

  async #gather(mayBeIntact: boolean): Promise<void> {
    this.#recovery.begin(mayBeIntact);
    await this.#awaitAnswers("recovering");
    if (this.state !== "recovering") return;
    const inDoubt = this.#acks.reset();
    if (inDoubt.length > 0) {
      this.#handBack(inDoubt);
      this.#recovery.begin(false);
    }
    const overdueAt = performance.now() + 2 * this.consumer.monitor.ackWaitMs + 5000;
    await this.#until("recovering", async () => {
      await this.#worker.histories!.restore(this.consumer.held.values());
      const check = this.#recovery.asking();
      const info = await this.consumer.monitor.info().catch(() => "no answer" as const);
      if (this.state !== "recovering") return true;
      const finding = info === "no answer" ? "missing" : check(info);
      const isIdle = this.#runningJobs().length === 0;
      const isReady = finding === "intact" || (finding === "complete" && isIdle);
      const isRestored = this.consumer.held.values().every((one) => one.isRestored);
      if (isReady && isRestored && !this.#owner.isInDoubt()) {
        this.#resume();
      } else if (finding === "doubtful" && isIdle) {
        this.#handBack(this.#inStreamOrder());
        this.#recovery.begin(false);
      } else if (performance.now() > overdueAt && isUp(this.#nc)) {
        this.consumer.monitor.stallReason = finding === "missing"
          ? "some unacked ones have not come here, and order needs them first. See that nothing " +
            "without the ordered option pulls from it"
          : "after a lost message, order needs the running ones to end first";
      }
      this.consumer.pull();
      return this.state !== "recovering";
    });
  }

  #handBack(deliveries: Delivery[]): void {
    this.#withdrawJobs();
    for (const delivery of deliveries) {
      // One that has only just come back knows less than its earlier self.
      if (!this.#handedBack.has(delivery.msg.seq)) this.#handedBack.set(delivery.msg.seq, delivery);
      delivery.nakUncounted();
    }
  }

  /** recovering → working */
  #resume(): void {
    this.#withdrawJobs();
    this.state = "working";
    this.#answersInOrder = true;
    this.consumer.monitor.stallReason = undefined;
    /** The keys that have a message to run. Their later ones run after it, finished or not. */
    const open = new Set<string>();
    const running = new Set(this.#runningJobs().map((job) => job.delivery));
    for (const delivery of this.#inStreamOrder()) {
      if (this.state !== "working") return;
      if (running.has(delivery)) continue;
      const earlier = this.#handedBack.get(delivery.msg.seq);
      if (earlier) delivery.continueFrom(earlier);
      if (delivery.state === "finished" && !open.has(delivery.key!)) this.#acks.add(delivery);
      else {
        delivery.reopen();
        const { key } = this.#submit(delivery);
        if (key !== undefined) open.add(key);
      }
    }
    this.#handedBack.clear();
    this.#scheduler.pump();
  }

  #submit(delivery: Delivery): DeliveryJob {
    const job = new DeliveryJob(delivery, this.consumer);
    job.key = delivery.key ?? this.#onlyKey;
    isolateIfSuspected(job, this.#worker, this.#owner.holds);
    this.#worker.submit(job);
    delivery.key = job.key;
    return job;
  }

  #inStreamOrder(): Delivery[] {
    return this.consumer.held.values().sort((a, b) => a.msg.seq - b.msg.seq);
  }

  #withdrawJobs(): void {
    this.#scheduler.withdraw((job) => job.lane === this.consumer);
  }

  #runningJobs(): DeliveryJob[] {
    return this.#scheduler.running().filter((job) => job.lane === this.consumer);
  }

  #awaitAnswers(state: PartitionState): Promise<void> {
    let [seen, lostAt] = [-1, 0];
    return this.#until(state, () => {
      const { confirmations, isSettled } = this.#acks;
      if (confirmations > seen) [seen, lostAt] = [confirmations, performance.now() + CONFIRM_MS];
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
