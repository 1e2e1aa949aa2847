import { MAX_DELAY_MS } from "../../internal/options.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import type { AckKind, Delivery } from "./delivery.ts";
import { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import { type Durable, Feed } from "./feed.ts";
import { CountedSuspects } from "./suspects.ts";

/** The deliveries of one consumer that any number of workers pull from. */
export class SharedConsumer implements DeliverySource {
  readonly feeds: readonly Feed[];
  readonly #worker: WorkerParts;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #feed: Feed;
  readonly #suspects: CountedSuspects;
  /** What was on its way when the runner was paused. */
  readonly #arrivedPaused: Delivery[] = [];

  constructor(durable: Durable, worker: WorkerParts) {
    const { nc, settings, scheduler } = worker;
    this.#worker = worker;
    this.#scheduler = scheduler;
    this.#suspects = new CountedSuspects(nc, settings.attempts);
    this.#feed = new Feed(durable, worker, {
      wanted: () => {
        const most = this.#suspects.mostToPull();
        return most === 0 ? 0 : Math.min(most, worker.roomIn(this.#feed));
      },
      maxBytes: () => settings.maxPendingBytes,
      keepAlive: (delivery) => this.#suspects.keepAlive(delivery, this.#feed.ackWaitMs),
      deliver: (delivery) => {
        if (scheduler.paused) this.#arrivedPaused.push(delivery);
        else this.#submit(delivery);
      },
    });
    this.feeds = [this.#feed];
  }

  get stalled(): boolean {
    return this.#feed.stalled;
  }

  answer({ delivery }: DeliveryJob, answer: AckKind): void {
    delivery.answerNow(answer);
  }

  abandon({ delivery, notBefore }: DeliveryJob): void {
    delivery.handBack(Math.min(notBefore - performance.now(), MAX_DELAY_MS));
    this.#scheduler.countFate("retried");
  }

  mayStart(): boolean {
    return true;
  }

  reconnected(): void {
    this.#feed.reconnected();
  }

  paused(paused: boolean): void {
    if (paused) {
      this.#feed.withdraw(false).then(() => {
        for (const delivery of this.#arrivedPaused.splice(0)) delivery.handBack();
      });
    } else {
      for (const delivery of this.#arrivedPaused.splice(0)) this.#submit(delivery);
    }
  }

  halt(): Promise<void> {
    return this.#feed.withdraw(true);
  }

  close(): void {
    this.#feed.close();
  }

  #submit(delivery: Delivery): void {
    const job = new DeliveryJob(delivery, this.#feed);
    this.#suspects.examine(job);
    this.#worker.submit(job);
  }
}
