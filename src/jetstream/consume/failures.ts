import type { Connection } from "../../internal/connection.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import type { LetterWriter } from "../dead_letters/letter_writer.ts";
import { blameFor, decide, spend } from "./attempts.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import type { Settings } from "./options.ts";
import type { Outage } from "./outage.ts";

/** When a dead letter cannot be stored, that is tried again after this long. */
const LETTER_RETRY_MS = 2000;

/** Counts a failed run, and carries out what `decide` makes of it. */
export class Failures {
  readonly #nc: Connection;
  readonly #settings: Settings;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #source: DeliverySource;
  readonly #outage: Outage | undefined;
  readonly #letters: LetterWriter | undefined;
  readonly #retriesInPlace: boolean;

  constructor(
    { nc, settings, scheduler }: WorkerParts,
    source: DeliverySource,
    outage: Outage | undefined,
    letters: LetterWriter | undefined,
  ) {
    this.#nc = nc;
    this.#settings = settings;
    this.#scheduler = scheduler;
    this.#source = source;
    this.#outage = outage;
    this.#letters = letters;
    this.#retriesInPlace = !!outage || !!settings.ordered;
  }

  handle(job: DeliveryJob, error: unknown): Promise<void> | void {
    const { delivery } = job;
    // Its partition has passed to another process.
    if (!delivery.isHeld) return;
    const blame = blameFor(delivery.attempts, error, isUp(this.#nc));
    if (blame === "unknown" && this.#retriesInPlace) {
      if (this.#outage) this.#outage.failed(delivery, error);
      else delivery.attempts = spend(delivery.attempts, 1);
    }
    const decision = decide(delivery.attempts, blame, {
      limit: this.#settings.attempts,
      retriesInPlace: this.#retriesInPlace,
      maxDeliver: job.lane.maxDeliver,
      inOutage: !!this.#outage?.active,
      othersWillTell: () => !!this.#outage?.othersWillTell(delivery),
      backoffMs: (attempt) => this.#backoffMs(job, attempt),
    });
    if (decision.action === "dead letter") return this.#deadLetter(job, error);
    if (decision.action === "retry") return this.#retry(job, decision.delayMs);
    delivery.handBack();
    this.#scheduler.countFate("retried");
  }

  #backoffMs({ lane, msg }: DeliveryJob, attempt: number): number {
    try {
      return this.#settings.backoff(attempt);
    } catch (error) {
      this.#scheduler.report(error, msg);
      return lane.ackWaitMs;
    }
  }

  #retry(job: DeliveryJob, delayMs: number): void {
    if (!this.#retriesInPlace) {
      job.delivery.retry(delayMs);
      this.#scheduler.countFate("retried");
    } else if (job.delivery.isHeld) this.#scheduler.retry(job, delayMs);
  }

  async #deadLetter(job: DeliveryJob, error: unknown): Promise<void> {
    this.#outage?.forget(job.delivery);
    try {
      // A job that was given up is aborted already, yet still needs its letter.
      const scope = job.reason ? { source: undefined } : job;
      if (this.#letters) await this.#letters.write(job.source, error, scope);
    } catch (cause) {
      job.delivery.letterFailed(error);
      this.#retry(job, LETTER_RETRY_MS);
      const text = `the dead letter was not stored, so the message stays: ${messageOf(cause)}`;
      throw new Error(text, { cause });
    }
    this.#source.answer(job, "term");
    this.#scheduler.countFate("dead");
  }
}
