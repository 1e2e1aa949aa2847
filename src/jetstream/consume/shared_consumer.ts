import { MAX_DELAY_MS } from "../../internal/options.ts";
import { type Durable, SOLO_RUNS } from "../setup/preflight.ts";
import type { AckKind, Delivery } from "./delivery.ts";
import { DeliveryJob } from "./delivery_job.ts";
import { type DeliverySource, givenUpUnrun, type WorkerParts } from "./delivery_source.ts";
import { Feed } from "./feed.ts";
import type { Note } from "./history.ts";

/**
 * The deliveries of one consumer that any number of workers pull from.
 *
 * A crash raises the delivery count of all that a worker held, so a message past its attempts is
 * only a suspect. To keep the healthy ones from sharing the next crash too, a suspect runs alone,
 * nothing is pulled beside it, and each is made to come back at a different time.
 */
export class SharedConsumer implements DeliverySource {
  readonly feeds: readonly Feed[];
  readonly #worker: WorkerParts;
  readonly #feed: Feed;
  readonly #suspects = new Set<Delivery>();
  /** Whether the next message may well be a suspect: at the start, and after one. */
  #expectsSuspect = true;
  /** What was on its way when the runner was paused. */
  readonly #arrivedPaused: [Delivery, Note | undefined][] = [];

  constructor(durable: Durable, worker: WorkerParts) {
    this.#worker = worker;
    this.#feed = new Feed(durable, worker, {
      wanted: () => this.#wanted(),
      maxBytes: () => worker.settings.maxPendingBytes,
      deliver: (delivery, note) => {
        if (worker.scheduler.paused) this.#arrivedPaused.push([delivery, note]);
        else this.#admit(delivery, note);
      },
    });
    this.feeds = [this.#feed];
  }

  get stalled(): boolean {
    return this.#feed.stalled;
  }

  answer({ delivery }: DeliveryJob, answer: AckKind): void {
    if (answer === "ack") delivery.ack();
    else delivery.terminate();
  }

  abandon({ delivery, notBefore }: DeliveryJob): void {
    delivery.handBack(Math.min(notBefore - performance.now(), MAX_DELAY_MS));
    this.#worker.scheduler.countFate("retried");
  }

  mayStart(): boolean {
    return true;
  }

  /**
   * The first flush waits for deliveries that are on their way. The second sends their keep-alives,
   * in case this message crashes the process.
   */
  async beforeAlone(): Promise<void> {
    await this.#worker.nc.flush();
    await this.#worker.nc.flush();
  }

  afterAlone({ delivery }: DeliveryJob): void {
    delivery.suspect = false;
  }

  reconnected(): void {
    this.#feed.puller.reconnected();
  }

  paused(paused: boolean): void {
    if (paused) {
      this.#feed.puller.withdraw(false).then(() => {
        for (const [delivery] of this.#arrivedPaused.splice(0)) delivery.handBack();
      });
    } else {
      for (const [delivery, note] of this.#arrivedPaused.splice(0)) this.#admit(delivery, note);
    }
  }

  halt(): Promise<void> {
    return this.#feed.puller.withdraw(true);
  }

  close(): void {
    this.#feed.close();
  }

  #wanted(): number {
    for (const one of this.#suspects) if (!one.suspect || !one.isHeld) this.#suspects.delete(one);
    if (this.#suspects.size > 0) return 0;
    return Math.min(this.#worker.roomIn(this.#feed), this.#expectsSuspect ? 1 : Infinity);
  }

  #admit(delivery: Delivery, note: Note | undefined): void {
    const { attempts } = this.#worker.settings;
    if (delivery.attempt > attempts + SOLO_RUNS) {
      delivery.condemned = { error: note?.letterError ?? givenUpUnrun(delivery) };
    }
    const job = new DeliveryJob(delivery, this.#feed);
    this.#expectsSuspect = delivery.attempt > attempts;
    if (this.#expectsSuspect && !job.fault) {
      job.alone = delivery.suspect = true;
      this.#suspects.add(delivery);
      delivery.extendDeadline();
    }
    this.#worker.submit(job);
  }
}
