import { endsWithin } from "../../internal/async/ends_within.ts";
import { MAX_DELAY_MS } from "../../internal/options.ts";
import { isUp } from "../../internal/watch.ts";
import { isLastDelivery, isUsedUp } from "./attempts.ts";
import type { AckKind, Delivery } from "./delivery.ts";
import { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import type { Histories } from "./histories.ts";
import { type Durable, PullConsumer } from "./pull/pull_consumer.ts";
import { PoisonDetector } from "./poison_messages.ts";

/** At a stop, a nak waits this long for its message's history to be stored. */
const SAVE_MS = 1000;

/** The deliveries of one consumer that any number of workers pull from. */
export class SharedConsumer implements DeliverySource {
  readonly consumers: readonly PullConsumer[];
  readonly #worker: WorkerParts;
  readonly #consumer: PullConsumer;
  readonly #poisonDetector: PoisonDetector;
  /** What was on its way when the runner was paused. */
  readonly #arrivedPaused: Delivery[] = [];
  /** Redeliveries whose histories are being read, and all that came after them. */
  readonly #unrestored: Delivery[] = [];
  #restoring: Promise<void> | undefined;
  /** The last nak that waits for a write. They go in order, as their messages are to come again. */
  #lastNak: Promise<unknown> | undefined;

  constructor(durable: Durable, worker: WorkerParts) {
    const { settings, scheduler } = worker;
    this.#worker = worker;
    this.#poisonDetector = new PoisonDetector(worker);
    const isDeferred = scheduler.isDeferred.bind(scheduler);
    this.#consumer = new PullConsumer(durable, worker, {
      wanted: () => {
        const most = this.#poisonDetector.mostToPull(isDeferred);
        return most === 0 || this.#unrestored.length > 0
          ? 0
          : Math.min(most, worker.roomIn(this.#consumer));
      },
      maxBytes: () => settings.maxPendingBytes,
      mayExceed: () => this.#consumer.held.size === 0,
      extendDeadline: (delivery) =>
        this.#poisonDetector.extendDeadline(delivery, this.#consumer.monitor.ackWaitMs),
      deliver: (delivery) => {
        const waitsForResume = scheduler.paused &&
          !isLastDelivery(delivery.attempts, this.#consumer.monitor.maxDeliver);
        if (waitsForResume) this.#arrivedPaused.push(delivery);
        else this.#admit(delivery);
      },
    });
    this.consumers = [this.#consumer];
  }

  get stalled(): boolean {
    return this.#consumer.monitor.stalled;
  }

  finish({ delivery }: DeliveryJob, kind: AckKind): void {
    delivery.settle(kind);
  }

  abandon({ delivery }: DeliveryJob): unknown {
    const { histories, nc } = this.#worker;
    const nak = () =>
      delivery.nakUncounted(Math.min(delivery.notBefore - performance.now(), MAX_DELAY_MS));
    this.#worker.scheduler.countFate("retried");
    if (!histories || !isUp(nc)) return nak();
    const saved = endsWithin(SAVE_MS, histories.save([delivery]));
    return this.#lastNak = Promise.allSettled([this.#lastNak, saved]).then(nak);
  }

  reconnected(): void {
    this.#consumer.reconnected();
  }

  paused(paused: boolean): void {
    if (paused) {
      this.#consumer.withdraw(false).then(() => {
        for (const delivery of this.#arrivedPaused.splice(0)) delivery.nakUncounted();
      });
    } else {
      for (const delivery of this.#arrivedPaused.splice(0)) this.#admit(delivery);
    }
  }

  async halt(): Promise<void> {
    await this.#consumer.withdraw(true);
    if (isUp(this.#worker.nc)) await this.#restoring;
  }

  close(): void {
    this.#consumer.close();
  }

  #admit(delivery: Delivery): void {
    const { histories } = this.#worker;
    const mustWait = histories && (!delivery.isRestored || this.#unrestored.length > 0);
    if (!mustWait) return this.#submit(delivery);
    if (this.#unrestored.push(delivery) === 1) this.#restoring = this.#restore(histories);
  }

  /** If the bucket does not answer, that is reported, and the messages run without their history. */
  async #restore(histories: Histories): Promise<void> {
    while (this.#unrestored.length > 0) {
      const batch = [...this.#unrestored];
      await histories.restore(batch);
      for (const delivery of batch) this.#submit(delivery);
      this.#unrestored.splice(0, batch.length);
    }
    this.#consumer.pull();
  }

  #submit(delivery: Delivery): void {
    const job = new DeliveryJob(delivery, this.#consumer);
    this.#poisonDetector.examine(job);
    const { maxDeliver } = this.#consumer.monitor;
    const mayGiveUp = !job.fault && this.#worker.settings.deadLetter !== false;
    if (mayGiveUp && isUsedUp(delivery.attempts, delivery.msg.redelivered, maxDeliver)) {
      const text = `not processed: it has used up the consumer's max_deliver of ` +
        `${maxDeliver}, as restarts do while a message waits; set that to -1`;
      job.giveUp(delivery.attempts.deadLetterError ?? new Error(text));
    }
    this.#worker.submit(job);
  }
}
