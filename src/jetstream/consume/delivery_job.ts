import { Dropped } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { Job, type JobSource } from "../../run/job.ts";
import type { StoredMsg } from "../stored_msg.ts";
import type { Delivery } from "./delivery.ts";
import type { PullConsumer } from "./pull/pull_consumer.ts";

/** One run of a delivery. */
export class DeliveryJob extends Job<StoredMsg> {
  readonly consumer: PullConsumer;
  readonly delivery: Delivery;
  /** Which attempt it is, once it has started. */
  attempt = 1;
  hasTimeLimit = false;
  #checkedAt: number | undefined;
  #workedMs = 0;
  /** When it started, by the count of the outage detector. */
  startedAt = 0;
  /** How many other messages had succeeded by then, since its message first failed. */
  successesBefore = 0;
  /** Set once it has failed. */
  failure: { error: unknown } | undefined;

  constructor(delivery: Delivery, consumer: PullConsumer, jobSource: JobSource = consumer) {
    super(delivery.msg);
    this.delivery = delivery;
    this.consumer = consumer;
    this.jobSource = jobSource;
    delivery.job = this;
    this.notBefore = delivery.notBefore;
    this.source.runnerScope = this;
    this.fault = delivery.attempts.givenUp;
    if (!delivery.isHeld) {
      this.fault = { error: new Dropped("the stream no longer has the message") };
    }
  }

  /** How many of its key's messages are parked, with its own. */
  get parked(): number {
    return 0;
  }

  takeOutageScope(nameOf: (msg: MutableMsg) => unknown): void {
    this.delivery.outageScope = this.ask("scope", nameOf);
  }

  /** The next run of the same delivery. */
  again(notBefore: number): DeliveryJob {
    this.delivery.msg = this.source.again();
    this.delivery.notBefore = notBefore;
    this.delivery.isPostponed = !this.failure;
    this.delivery.key = this.key;
    return this.nextRun();
  }

  protected nextRun(): DeliveryJob {
    return new DeliveryJob(this.delivery, this.consumer);
  }

  /** Has its message become a dead letter, unprocessed. */
  giveUp(error: unknown): void {
    this.delivery.attempts = { ...this.delivery.attempts, givenUp: { error } };
    this.fault ??= { error };
  }

  /**
   * How long it has worked since the first such check. While a step waits its turn, that stands
   * still.
   */
  checkWorkMs(now: number): number {
    if (this.waitingSteps === 0) this.#workedMs += now - (this.#checkedAt ?? now);
    this.#checkedAt = now;
    return this.#workedMs;
  }
}
