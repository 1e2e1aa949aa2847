import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import { writeDeadLetter } from "../dead_letters/dead_letter.ts";
import { confirmerOf, sendingOf } from "../persist/confirmer.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import type { Feed } from "./feed.ts";
import type { Outage } from "./outage.ts";

/** When a dead letter cannot be stored, that is tried again after this long. */
const LETTER_RETRY_MS = 2000;
/** The least wait of a message that is past its attempts while an outage is still in question. */
const UNDECIDED_MS = 250;

/**
 * What becomes of a delivery whose run has failed: another attempt, or a dead letter.
 *
 * As a rule a failed message is handed back, and the server counts its attempts. With `outage` or
 * `ordered` it is retried in place: the worker keeps it, and counts the attempts itself.
 */
export class Failures {
  readonly #worker: WorkerParts;
  readonly #source: DeliverySource;
  readonly #outage: Outage | undefined;
  readonly #maxLetterBytes: number;
  readonly #inPlace: boolean;

  constructor(
    worker: WorkerParts,
    source: DeliverySource,
    outage: Outage | undefined,
    maxLetterBytes: number,
  ) {
    this.#worker = worker;
    this.#source = source;
    this.#outage = outage;
    this.#maxLetterBytes = maxLetterBytes;
    this.#inPlace = !!outage || !!worker.settings.ordered;
  }

  handle(job: DeliveryJob, error: unknown): Promise<void> | void {
    const { delivery } = job;
    // Its partition has passed to another process.
    if (!delivery.isHeld) return;
    if (error instanceof Rejected || delivery.condemned) return this.#deadLetter(job, error);
    return this.#inPlace ? this.#countHere(job, error) : this.#countOnServer(job, error);
  }

  #countOnServer(job: DeliveryJob, error: unknown): Promise<void> | void {
    const { nc, settings, scheduler } = this.#worker;
    const { delivery } = job;
    const { max_deliver: most = -1 } = (job.lane as Feed).config;
    // The server makes no more deliveries than max_deliver, whatever they were spent on.
    const isLast = most > 0 && delivery.delivered.deliveryCount >= most - 1;
    if (isLast || (isUp(nc) && delivery.attempt >= settings.attempts)) {
      return this.#deadLetter(job, error);
    }
    if (isUp(nc)) this.#retry(job, this.#backoff(job, delivery.attempt));
    else {
      delivery.handBack();
      scheduler.countFate("retried");
    }
  }

  #countHere(job: DeliveryJob, error: unknown): Promise<void> | void {
    const { nc, settings } = this.#worker;
    const { delivery } = job;
    const outage = this.#outage;
    // A lost connection is no fault of the message, and the runner's state shows it already.
    if (!isUp(nc)) return this.#retry(job, this.#backoff(job, 1));
    if (outage) outage.failed(job, error);
    else delivery.failures++;
    if (outage?.active) return this.#retry(job, 0);
    const isSpent = delivery.failures >= settings.attempts;
    if (isSpent && !outage?.isUndecided(delivery)) {
      return this.#deadLetter(job, error);
    }
    const delayMs = this.#backoff(job, Math.max(1, delivery.failures));
    this.#retry(job, isSpent ? Math.max(delayMs, UNDECIDED_MS) : delayMs);
  }

  #backoff({ delivery, msg }: DeliveryJob, attempt: number): number {
    try {
      return this.#worker.settings.backoff(attempt);
    } catch (error) {
      this.#worker.scheduler.report(error, msg);
      return delivery.holder.ackWaitMs;
    }
  }

  #retry(job: DeliveryJob, delayMs: number): void {
    if (this.#inPlace) return retryInPlace(this.#worker, job, delayMs);
    job.delivery.retry(delayMs);
    this.#worker.scheduler.countFate("retried");
  }

  async #deadLetter(job: DeliveryJob, error: unknown): Promise<void> {
    const { nc, scheduler, settings: { deadLetter, jetstream } } = this.#worker;
    const { delivery } = job;
    this.#outage?.forget(delivery);
    if (deadLetter !== false) {
      const limit = Math.min(nc.info?.max_payload ?? Infinity, this.#maxLetterBytes);
      // A job that was given up is aborted already, yet still needs its letter.
      const sending = sendingOf(job.reason ? { source: undefined } : job, jetstream);
      const send = (data: Uint8Array, headers: MsgHdrs) =>
        confirmerOf(nc).send(deadLetter, data, headers, sending);
      try {
        await writeDeadLetter(job.source, error, limit, send);
      } catch (cause) {
        delivery.condemned = { error };
        delivery.holder.history.noteOn(delivery.delivered).letterError = error;
        this.#retry(job, LETTER_RETRY_MS);
        const text = `the dead letter was not stored, so the message stays: ${messageOf(cause)}`;
        throw new Error(text, { cause });
      }
    }
    this.#source.answer(job, "term");
    scheduler.countFate("dead");
  }
}

/** Runs a failed job again after `delayMs`. The stats count that as a redelivery. */
export function retryInPlace({ scheduler }: WorkerParts, job: DeliveryJob, delayMs: number): void {
  if (!job.delivery.isHeld) return;
  scheduler.retry(job, delayMs);
}
