import { Rejected } from "../../core/errors.ts";
import type { Scope } from "../../core/scope.ts";
import { abort, unlessAborted } from "../../internal/async/abort.ts";
import type { Connection } from "../../internal/connection.ts";
import { natsFaultOf } from "../../internal/nats_fault/nats_fault.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import { logDeadLetter } from "../dead_letters/log.ts";
import type { DeadLetterWriter } from "../dead_letters/writer.ts";
import { notice } from "../notice.ts";
import { blameFor, counted, decide, type Facts, verified } from "./attempts.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import type { Settings } from "./options.ts";
import type { Outage } from "./outage.ts";

/** When a dead letter cannot be stored, that is tried again after this long. */
const LETTER_RETRY_MS = 2000;

/** Gathers the facts of a failed run, and carries out what `decide` makes of them. */
export class Failures {
  readonly #nc: Connection;
  readonly #settings: Settings;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #source: DeliverySource;
  readonly #outage: Outage | undefined;
  readonly #letters: DeadLetterWriter | undefined;
  /** Aborted when the worker closes, so that a stop waits for no answer from NATS. */
  readonly #open: Scope = { source: undefined };
  #hasReportedDoubt = false;

  constructor(
    { nc, settings, scheduler }: WorkerParts,
    source: DeliverySource,
    outage: Outage | undefined,
    letters: DeadLetterWriter | undefined,
  ) {
    this.#nc = nc;
    this.#settings = settings;
    this.#scheduler = scheduler;
    this.#source = source;
    this.#outage = outage;
    this.#letters = letters;
  }

  handle(job: DeliveryJob, error: unknown): Promise<void> | void {
    // Its partition has passed to another process, or the stream has removed it.
    if (!job.delivery.isHeld) return;
    const { retriesInPlace } = this.#settings;
    const isFinal = error instanceof Rejected || !!job.delivery.attempts.condemned;
    const natsFault = retriesInPlace && !isFinal ? natsFaultOf(error) : undefined;
    const claim = isFinal || !this.#outage ? false : this.#outage.claims(error, job.msg);
    const facts: Facts = {
      isFinal,
      natsIsOutOfReach: !isUp(this.#nc) || (retriesInPlace && job.lane.monitor.isUnreachable),
      isDown: claim,
      othersSucceed: !!this.#outage?.othersSucceed(job),
    };
    if (!natsFault || facts.natsIsOutOfReach) return this.#act(job, error, facts);
    return unlessAborted(this.#open, natsFault()).catch(() => "out of reach").then((part) => {
      // The user's `isDown` need not know our errors, such as that of a stream that is full.
      if (part === "refused" && this.#outage) facts.isDown ||= undefined;
      facts.natsIsOutOfReach = part === "out of reach";
      if (job.delivery.isHeld) return this.#act(job, error, facts);
    });
  }

  close(): void {
    abort(this.#open, new Error("the worker has closed"));
  }

  #act(job: DeliveryJob, error: unknown, facts: Facts): Promise<void> | void {
    const { delivery, lane } = job;
    const { attempts: limit, retriesInPlace, ordered } = this.#settings;
    const blame = blameFor(facts);
    if (retriesInPlace && blame !== "final") {
      // A lost connection is no outage: the runner's state shows it already.
      if (this.#outage && isUp(this.#nc)) this.#outage.failed(delivery, blame, error);
      else delivery.attempts = counted(delivery.attempts, blame);
    }
    const decision = decide(delivery.attempts, blame, {
      limit,
      retriesInPlace,
      maxDeliver: lane.monitor.maxDeliver,
      inOutage: !!this.#outage?.isDown(delivery.scope),
      // With `ordered`, the lease says that no other worker has it.
      mayBeFinished: !ordered && lane.monitor.mayHaveLost(delivery),
      backoffMs: (attempt) => this.#backoffMs(job, attempt),
    });
    if (decision.action === "dead letter") return this.#deadLetter(job, error);
    // The first such failure is usual as an outage begins.
    if (decision.action === "keep" && delivery.attempts.failures > limit) {
      this.#reportDoubt(job, error);
    }
    if ("delayMs" in decision) return this.#retry(job, decision.delayMs);
    if (decision.action === "verify") delivery.attempts = verified(delivery.attempts);
    delivery.nakUncounted();
    this.#scheduler.countFate("retried");
  }

  #backoffMs({ lane, msg }: DeliveryJob, attempt: number): number {
    try {
      return this.#settings.backoff(attempt);
    } catch (error) {
      this.#scheduler.report(error, msg);
      return lane.monitor.ackWaitMs;
    }
  }

  #retry(job: DeliveryJob, delayMs: number): void {
    if (!this.#settings.retriesInPlace) {
      job.lane.retry(job.delivery, delayMs);
      this.#scheduler.countFate("retried");
    } else if (job.delivery.isHeld) this.#scheduler.retry(job, delayMs);
  }

  #reportDoubt({ source }: DeliveryJob, cause: unknown): void {
    if (this.#hasReportedDoubt) return;
    this.#hasReportedDoubt = true;
    const text = `message ${source.seq} has spent its attempts, but nothing shows whether it or ` +
      "its dependency is at fault, so it is kept until other messages succeed. Give " +
      `outage.isDown, or throw Rejected for a bad message. Its error: ${messageOf(cause)}`;
    this.#scheduler.report(notice("OUTAGE_IN_DOUBT", text, { cause }));
  }

  async #deadLetter(job: DeliveryJob, error: unknown): Promise<void> {
    try {
      // A job that was given up is aborted already, yet still needs its letter.
      const scope = job.reason ? { source: undefined } : job;
      if (this.#letters) await this.#letters.write(job.source, error, scope);
    } catch (cause) {
      job.delivery.deadLetterFailed(error);
      this.#retry(job, LETTER_RETRY_MS);
      const text = `the dead letter was not stored, so the message stays: ${messageOf(cause)}`;
      throw new Error(text, { cause });
    }
    this.#source.finish(job, "term");
    this.#scheduler.countFate("dead");
    logDeadLetter(error, job.msg, this.#settings);
  }
}
