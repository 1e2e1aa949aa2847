import { MAX_DELAY_MS } from "../../internal/options.ts";
import { isUp } from "../../internal/watch.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import { consumerKey } from "../bucket_entry.ts";
import { CrashRecord } from "./crash_record.ts";
import type { AckKind, Delivery } from "./delivery.ts";
import { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import { type Durable, PullConsumer } from "./pull/pull_consumer.ts";
import { SharedSuspects } from "./suspects.ts";

/** The deliveries of one consumer that any number of workers pull from. */
export class SharedConsumer implements DeliverySource {
  readonly consumers: readonly PullConsumer[];
  readonly #worker: WorkerParts;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #consumer: PullConsumer;
  readonly #record: CrashRecord | undefined;
  readonly #suspects: SharedSuspects;
  /** What was on its way when the runner was paused. */
  readonly #arrivedPaused: Delivery[] = [];
  /** What waits for the record to be read, which may clear it. */
  readonly #arrivedSuspect: Delivery[] = [];

  constructor(durable: Durable, worker: WorkerParts) {
    const { nc, settings, scheduler } = worker;
    this.#worker = worker;
    this.#scheduler = scheduler;
    const store = settings.outage?.store;
    this.#record = store &&
      new CrashRecord(store, `${consumerKey(settings.stream, durable.name)}.shared`);
    this.#suspects = new SharedSuspects(
      nc,
      settings,
      this.#record,
      (error) => worker.report(error),
    );
    const isDeferred = scheduler.isDeferred.bind(scheduler);
    this.#consumer = new PullConsumer(durable, worker, {
      wanted: () => {
        const most = this.#suspects.mostToPull(isDeferred);
        return most === 0 || this.#arrivedSuspect.length > 0
          ? 0
          : Math.min(most, worker.roomIn(this.#consumer));
      },
      maxBytes: () => settings.maxPendingBytes,
      mayExceed: () => this.#consumer.held.size === 0,
      extendDeadline: (delivery) =>
        this.#suspects.keepAlive(delivery, this.#consumer.monitor.ackWaitMs),
      deliver: (delivery) => {
        if (scheduler.paused) this.#arrivedPaused.push(delivery);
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

  abandon({ delivery, notBefore }: DeliveryJob): void {
    delivery.nakUncounted(Math.min(notBefore - performance.now(), MAX_DELAY_MS));
    this.#scheduler.countFate("retried");
  }

  mayStart(): boolean {
    return true;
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
    const saved = this.#record?.saveHandBacks(
      this.#consumer.held.values(),
      this.#consumer.monitor.ackFloor,
    );
    if (isUp(this.#worker.nc)) await saved;
  }

  close(): unknown {
    this.#consumer.close();
    return this.#record?.end();
  }

  /** Another worker may have handed it back since the record was last read. */
  #admit(delivery: Delivery): void {
    const waiting = this.#arrivedSuspect;
    const mustWait = this.#record &&
      (waiting.length > 0 || this.#suspects.suspicionOf(delivery) !== "none");
    if (!mustWait) return this.#submit(delivery);
    if (waiting.push(delivery) > 1) return;
    this.#record!.load().then(() => waiting.splice(0).forEach((one) => this.#submit(one)));
  }

  #submit(delivery: Delivery): void {
    const job = new DeliveryJob(delivery, this.#consumer);
    this.#suspects.examine(job);
    this.#worker.submit(job);
  }
}
