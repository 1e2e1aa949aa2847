import { Rejected } from "../../core/errors.ts";
import { noteFailedStep } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
import { abort, unlessAborted } from "../../internal/async/abort.ts";
import { endsWithin } from "../../internal/async/ends_within.ts";
import type { Connection } from "../../internal/connection.ts";
import { natsFaultOf } from "../../internal/nats_fault/nats_fault.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import { logDeadLetter } from "../dead_letters/log.ts";
import type { DeadLetterWriter } from "../dead_letters/writer.ts";
import { notice } from "../notice.ts";
import { causeOf, counted, decide, type Facts } from "./attempts.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import type { Settings } from "./options.ts";
import type { Outage } from "./outage.ts";

/** When a dead letter cannot be stored, that is tried again after this long. */
const DEAD_LETTER_RETRY_MS = 2000;

/** Gathers the facts of a failed run, and carries out what `decide` makes of them. */
export class Failures {
  readonly #nc: Connection;
  readonly #settings: Settings;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #source: DeliverySource;
  readonly #outage: Outage | undefined;
  readonly #deadLetters: DeadLetterWriter | undefined;
  /** Aborted when the worker closes, so that a stop waits for no answer from NATS. */
  readonly #open: Scope = { source: undefined };
  #hasReportedDoubt = false;

  constructor(
    { nc, settings, scheduler }: WorkerParts,
    source: DeliverySource,
    outage: Outage | undefined,
    deadLetters: DeadLetterWriter | undefined,
  ) {
    this.#nc = nc;
    this.#settings = settings;
    this.#scheduler = scheduler;
    this.#source = source;
    this.#outage = outage;
    this.#deadLetters = deadLetters;
  }

  handle(job: DeliveryJob, error: unknown): Promise<void> | void {
    job.failure = { error };
    // Its partition has passed to another process, or the stream has removed it.
    if (!job.delivery.isHeld) return;
    const { retriesLocally } = this.#settings;
    const isFinal = error instanceof Rejected || !!job.delivery.attempts.givenUp;
    const natsFault = retriesLocally && !isFinal ? natsFaultOf(error) : undefined;
    const claim = isFinal || !this.#outage ? false : this.#outage.claims(error, job.msg);
    const facts: Facts = {
      isFinal,
      natsIsUnreachable: !isUp(this.#nc) || (retriesLocally && job.consumer.monitor.isUnreachable),
      isDown: claim,
      othersSucceed: !!this.#outage?.othersSucceed(job),
    };
    if (!natsFault || facts.natsIsUnreachable) return this.#act(job, error, facts);
    return unlessAborted(this.#open, natsFault()).catch(() => "unreachable").then((part) => {
      // The user's `isDown` need not know our errors, such as that of a stream that is full.
      if (part === "refused" && this.#outage) facts.isDown ||= undefined;
      facts.natsIsUnreachable = part === "unreachable";
      if (job.delivery.isHeld) return this.#act(job, error, facts);
    });
  }

  close(): void {
    abort(this.#open, new Error("the worker has closed"));
  }

  #act(job: DeliveryJob, error: unknown, facts: Facts): Promise<void> | void {
    const { delivery, consumer } = job;
    const { attempts: limit, retriesLocally, ordered } = this.#settings;
    const cause = causeOf(facts);
    const outage = this.#outage;
    if (retriesLocally && cause !== "final") {
      const inOutage = !!outage?.isDown(delivery.scope);
      delivery.attempts = counted(delivery.attempts, cause, inOutage, outage?.now());
      // A lost connection is no outage: the runner's state shows it already.
      if (cause !== "message" && isUp(this.#nc)) outage?.failed(delivery, cause, error);
    }
    const decision = decide(delivery.attempts, cause, {
      limit,
      retriesLocally,
      maxDeliver: consumer.monitor.maxDeliver,
      inOutage: !!outage?.isDown(delivery.scope),
      // With `ordered`, the lease says that no other worker has it.
      mayBeFinished: !ordered && consumer.monitor.mayHaveLost(delivery),
      backoffMs: (attempt) => this.#backoffMs(job, attempt),
    });
    if (decision.action === "dead letter") return this.#deadLetter(job, error);
    // The first such failure is usual as an outage begins.
    if (decision.action === "keep" && delivery.attempts.failures > limit) {
      this.#reportDoubt(job, error);
    }
    if ("delayMs" in decision) return this.#retry(job, decision.delayMs);
    if (decision.action === "verify") {
      delivery.attempts = { ...delivery.attempts, wasVerified: true };
    }
    delivery.nakUncounted();
    this.#scheduler.countFate("retried");
  }

  #backoffMs({ consumer, msg }: DeliveryJob, attempt: number): number {
    try {
      return this.#settings.backoff(attempt);
    } catch (error) {
      this.#scheduler.report(error, msg);
      return consumer.monitor.ackWaitMs;
    }
  }

  #retry(job: DeliveryJob, delayMs: number): void {
    if (!this.#settings.retriesLocally) {
      job.consumer.retry(job.delivery, delayMs);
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
      // A job that was given up is aborted already, yet still needs its dead letter.
      const scope = job.reason ? { source: undefined } : job;
      if (this.#deadLetters) await this.#deadLetters.write(job.source, error, scope);
    } catch (cause) {
      job.delivery.deadLetterFailed(error);
      this.#retry(job, DEAD_LETTER_RETRY_MS);
      const text = `the dead letter was not stored, so the message stays: ${messageOf(cause)}`;
      throw new Error(text, { cause });
    }
    if (this.#settings.onDeadLetter) await this.#tellOfDeadLetter(job, error);
    this.#source.finish(job, "term");
    this.#scheduler.countFate("dead");
    logDeadLetter(error, job.msg, this.#settings);
  }

  /** It comes before the term, so that after a crash the message is delivered again. */
  async #tellOfDeadLetter({ msg }: DeliveryJob, error: unknown): Promise<void> {
    const { maxWorkMs } = this.#settings;
    const report = (problem: string, options?: ErrorOptions) => {
      const failure = new Error(`onDeadLetter ${problem}`, options);
      this.#scheduler.report(noteFailedStep(failure, "onDeadLetter"), msg);
    };
    const call = Promise.resolve().then(() => this.#settings.onDeadLetter!(error, msg))
      .catch((cause) => report(`failed: ${messageOf(cause)}`, { cause }));
    const hasEnded = await endsWithin(maxWorkMs, unlessAborted(this.#open, call));
    if (!hasEnded) report(`ran longer than maxWorkMs, ${maxWorkMs} ms, and is not waited for`);
  }
}
