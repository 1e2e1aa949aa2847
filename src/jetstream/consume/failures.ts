import { Rejected } from "../../core/errors.ts";
import { scopeOf } from "../../core/mutable_msg.ts";
import { noteFailedStep } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
import { abort, unlessAborted } from "../../internal/async/abort.ts";
import { endsWithin } from "../../internal/async/ends_within.ts";
import { callHook } from "../../internal/async/then.ts";
import { failureSite } from "../../internal/failure_site.ts";
import { natsFaultOf } from "../../internal/nats_fault/nats_fault.ts";
import { describeStoredAt } from "../../internal/stored_at.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { DeadLetterWriter } from "../dead_letters/writer.ts";
import { notice } from "../notice.ts";
import { causeOf, counted, decide, type Facts } from "./attempts.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import type { Settings } from "./options.ts";

/** When a dead letter cannot be stored, that is tried again after this long. */
const DEAD_LETTER_RETRY_MS = 2000;

/** Gathers the facts of a failed run, and carries out what `decide` makes of them. */
export class Failures {
  readonly #worker: WorkerParts;
  readonly #settings: Settings;
  readonly #source: DeliverySource;
  readonly #deadLetters: DeadLetterWriter | undefined;
  /** Aborted when the worker closes, so that a stop waits for no answer from NATS. */
  readonly #open: Scope = { source: undefined };
  #hasReportedDoubt = false;

  constructor(
    worker: WorkerParts,
    source: DeliverySource,
    deadLetters: DeadLetterWriter | undefined,
  ) {
    this.#worker = worker;
    this.#settings = worker.settings;
    this.#source = source;
    this.#deadLetters = deadLetters;
  }

  handle(job: DeliveryJob, error: unknown): Promise<void> | void {
    job.failure = { error };
    // Its partition has passed to another process, or the stream has removed it.
    if (!job.delivery.isHeld) return;
    const { outage } = this.#worker;
    const { retriesLocally } = this.#settings;
    const isFinal = error instanceof Rejected || !!job.delivery.attempts.givenUp;
    const natsFault = retriesLocally && !isFinal ? natsFaultOf(error) : undefined;
    const claim = isFinal || !outage ? false : outage.claims(error, job.msg);
    const facts: Facts = {
      isFinal,
      natsIsUnreachable: !isUp(this.#worker.nc) ||
        (retriesLocally && job.consumer.monitor.isUnreachable),
      isDown: claim,
      othersSucceed: !!outage?.othersSucceed(job),
    };
    if (!natsFault || facts.natsIsUnreachable) return this.#act(job, error, facts);
    return unlessAborted(this.#open, natsFault()).catch(() => "unreachable").then((part) => {
      // The user's `isDown` need not know our errors, such as that of a stream that is full.
      if (part === "refused" && outage) facts.isDown ||= undefined;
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
    const { outage } = this.#worker;
    if (retriesLocally && cause !== "final") {
      const inOutage = !!outage?.isDown(delivery.outageScope);
      delivery.attempts = counted(delivery.attempts, cause, inOutage, outage?.now());
      // A lost connection is no outage: the runner's state shows it already.
      if (cause !== "message" && isUp(this.#worker.nc)) outage?.failed(delivery, cause, error);
    }
    const decision = decide(delivery.attempts, cause, {
      limit,
      retriesLocally,
      maxDeliver: consumer.monitor.maxDeliver,
      inOutage: !!outage?.isDown(delivery.outageScope),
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
    this.#worker.scheduler.countFate("retried");
  }

  #backoffMs({ consumer, msg }: DeliveryJob, attempt: number): number {
    try {
      return this.#settings.backoff(attempt);
    } catch (error) {
      this.#worker.scheduler.report(error, msg);
      return consumer.monitor.ackWaitMs;
    }
  }

  #retry(job: DeliveryJob, delayMs: number): void {
    if (!this.#settings.retriesLocally) {
      job.consumer.retry(job.delivery, delayMs);
      this.#worker.scheduler.countFate("retried");
    } else if (job.delivery.isHeld) this.#worker.scheduler.retry(job, delayMs);
  }

  #reportDoubt({ source }: DeliveryJob, cause: unknown): void {
    if (this.#hasReportedDoubt) return;
    this.#hasReportedDoubt = true;
    const text = `message ${source.seq} has spent its attempts, but nothing shows whether it or ` +
      "its dependency is at fault, so it is kept until other messages succeed. Give " +
      `outage.isDown, or throw Rejected for a bad message. Its error: ${messageOf(cause)}`;
    this.#worker.scheduler.report(notice("OUTAGE_IN_DOUBT", text, { cause }));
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
    this.#worker.scheduler.countFate("dead");
    this.#logDeadLetter(job, error);
  }

  /** Logs that it was given up, wherever its failure was logged: by `logger`, or by default. */
  #logDeadLetter({ msg }: DeliveryJob, error: unknown): void {
    const { deadLetter, onError } = this.#settings;
    const site = failureSite(error, scopeOf(msg));
    callHook(() => site.logDeadLetter?.());
    if (onError || site.logged) return;
    const fate = deadLetter ? `it is a dead letter on ${show(deadLetter)}` : "it is discarded";
    console.error(
      "%s",
      `msgpipe: gave up on ${show(msg.subject)}${describeStoredAt(msg)}; ${fate}`,
    );
  }

  /** It comes before the term, so that after a crash the message is delivered again. */
  async #tellOfDeadLetter({ msg }: DeliveryJob, error: unknown): Promise<void> {
    const { maxWorkMs } = this.#settings;
    const report = (problem: string, options?: ErrorOptions) => {
      const failure = new Error(`onDeadLetter ${problem}`, options);
      this.#worker.scheduler.report(noteFailedStep(failure, "onDeadLetter"), msg);
    };
    const call = Promise.resolve().then(() => this.#settings.onDeadLetter!(error, msg))
      .catch((cause) => report(`failed: ${messageOf(cause)}`, { cause }));
    const hasEnded = await endsWithin(maxWorkMs, unlessAborted(this.#open, call));
    if (!hasEnded) report(`ran longer than maxWorkMs, ${maxWorkMs} ms, and is not waited for`);
  }
}
