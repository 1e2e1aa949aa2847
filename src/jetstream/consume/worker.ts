import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import { Dropped } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { PipelineFn } from "../../core/types.ts";
import type { Connection } from "../../internal/connection.ts";
import { lags, type RunnerContext } from "../../internal/runner_facts.ts";
import { natsFaultOf, withNatsFault } from "../../internal/nats_fault/nats_fault.ts";
import { natsFaultIn } from "../../internal/nats_fault/waits.ts";
import type { Outcomes } from "../../run/executor.ts";
import { feedbackCheck } from "../../run/feedback.ts";
import { Lifecycle } from "../../run/lifecycle.ts";
import type { Runner } from "../../run/runner.ts";
import { Scheduler } from "../../run/scheduler.ts";
import { isRedrivenForAnother } from "../dead_letters/dead_letter.ts";
import type { DeadLetterStream } from "../dead_letters/stream_check.ts";
import { DeadLetterWriter } from "../dead_letters/writer.ts";
import { notice } from "../notice.ts";
import { whyNotDue } from "../persist/schedule_format.ts";
import { reads } from "../subject_mapping/stream_routes.ts";
import { applyTransform } from "../subject_mapping/subject_transform.ts";
import { BLOCKED_LOOP_FIX, BlockedLoop, describeBlock } from "./blocked_loop.ts";
import { nextAttempt } from "./attempts.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { DeliverySource, WorkerParts } from "./delivery_source.ts";
import { Failures } from "./failures.ts";
import { Histories } from "./histories.ts";
import type { Durable, PullConsumer } from "./pull/pull_consumer.ts";
import { MAX_WAITING } from "./pull/prefetch.ts";
import type { Settings } from "./options.ts";
import { Outage } from "./outage.ts";

/**
 * To note a run's waits for NATS has a cost. Under a `maxWorkMs` of this or more, it starts only
 * when the periodic check finds the run still at work.
 */
const LONG_WORK_MS = 60_000;

/** What `consume` has found on the server. */
export interface Setup {
  stream: js.StreamConfig;
  durables: Durable[];
  /** Where dead letters go, unless failed messages are discarded. */
  deadLetterStream: DeadLetterStream | undefined;
  /** What to tell `onError` once the runner has started. */
  reports: Error[];
}

/**
 * The runner of `consume`. It joins a source of deliveries to the scheduler, which runs the
 * pipeline, and passes each outcome on: a success to the source, a failure to `Failures`.
 */
export class Worker implements WorkerParts {
  readonly nc: Connection;
  readonly manager: js.JetStreamManager;
  readonly settings: Settings;
  readonly scheduler: Scheduler<DeliveryJob>;
  readonly blockedLoop: BlockedLoop;
  readonly histories: Histories | undefined;
  readonly outage: Outage | undefined;
  readonly #stream: js.StreamConfig;
  readonly #source: DeliverySource;
  readonly #failures: Failures;
  readonly #lifecycle: Lifecycle;
  /** Which consumer is the first to pull. They take turns, because they share `maxPendingBytes`. */
  #turn = 0;
  #hasReportedBlock = false;

  constructor(
    nc: Connection,
    manager: js.JetStreamManager,
    pipeline: PipelineFn<MutableMsg, Incoming>,
    settings: Settings,
    setup: Setup,
    openSource: (worker: WorkerParts) => DeliverySource,
  ) {
    this.nc = nc;
    this.manager = manager;
    this.settings = settings;
    this.#stream = setup.stream;
    const triesAlone: RunnerContext["triesAlone"] = async (error, msg) =>
      settings.retriesLocally && !this.outage?.claims(error, msg) &&
      (await natsFaultOf(error)?.() ?? "none") === "none";
    const noteSend = feedbackCheck("consume", {
      nc,
      subjects: setup.stream.subjects ?? [],
      receives(subject) {
        const stored = applyTransform(setup.stream.subject_transform, subject);
        return setup.durables.some(({ config }) => reads(config, stored));
      },
      fix: "give the consumer a filter_subject that leaves it out",
      report: (error) => this.report(error),
    });
    const options = { ...settings, nc, ordered: !!settings.ordered, triesAlone, noteSend };
    this.scheduler = new Scheduler(pipeline, options, this.#outcomes());
    this.blockedLoop = new BlockedLoop(settings.ordered?.leaseMs, (ms) => this.#reportBlock(ms));
    const bucket = settings.ordered?.store ?? settings.outage?.store;
    this.histories = bucket &&
      new Histories(this, bucket, () => source.consumers);
    this.outage = settings.outage && new Outage(settings.outage, this.scheduler, this.histories);
    const source: DeliverySource = this.#source = openSource(this);
    const { deadLetterStream } = setup;
    const deadLetters = deadLetterStream && new DeadLetterWriter(this, deadLetterStream);
    this.#failures = new Failures(this, source, deadLetters);
    lags.set(
      this.scheduler.stats,
      () => source.consumers.reduce((sum, { monitor }) => sum + monitor.lag, 0),
    );

    const checks = setInterval(() => {
      this.#giveUpOverdue();
      this.outage?.check(source.consumers);
    }, Math.min(settings.maxWorkMs / 4, 5000));
    this.#lifecycle = new Lifecycle(this.scheduler, {
      nc,
      watcher: {
        connected: (up) => up && source.reconnected(),
        denied: (error) => {
          const { subject, operation } = error;
          const isOurs = subject === settings.deadLetter ||
            source.consumers.some((consumer) => consumer.uses(subject));
          if (isOurs && operation === "publish") this.fail(error);
        },
      },
      paused: (paused) => source.paused(paused),
      halt: () => source.halt(),
      close: () => {
        clearInterval(checks);
        this.blockedLoop.close();
        const closed = source.close();
        this.outage?.close();
        this.#failures.close();
        return Promise.all([closed, this.histories?.close()]);
      },
    });
    for (const error of setup.reports) this.report(error);
    this.scheduler.pump();
  }

  get runner(): Runner {
    return this.#lifecycle.runner;
  }

  roomIn(consumer: PullConsumer): number {
    if (this.scheduler.paused || !this.#lifecycle.active) return 0;
    if (this.outage?.stopsAll) return this.outage.wanted(consumer);
    return consumer.room() || this.#roomPastBusyKeys(consumer) || this.#roomPastRetries(consumer);
  }

  /**
   * Retries that take longer to fail than they then wait would fill the window, with the messages
   * behind them, and keep all else out.
   */
  #roomPastRetries(consumer: PullConsumer): number {
    return this.scheduler.hasOnlyRetries && consumer.held.size < MAX_WAITING ? 1 : 0;
  }

  /**
   * When a few keys fill the window, slots stand idle. Under `ordered` no other worker could take
   * the messages behind them, so this one pulls on.
   */
  #roomPastBusyKeys(consumer: PullConsumer): number {
    const { ordered, key, prefetch } = this.settings;
    if (!ordered || !key || prefetch !== undefined || !this.scheduler.hasSlot) return 0;
    const idle = this.scheduler.concurrency - this.scheduler.stats.inFlight;
    return idle < this.scheduler.concurrency / 2
      ? 0
      : Math.min(idle, MAX_WAITING - consumer.held.size);
  }

  isFreeForMore(): boolean {
    const { scheduler } = this;
    return scheduler.hasSlot || (!scheduler.paused && scheduler.runsOnlyRetries);
  }

  submit(job: DeliveryJob): void {
    if (isRedrivenForAnother(job.source, this.#stream)) {
      job.fault = { error: new Dropped("redriven for another consumer") };
    }
    const notDue = whyNotDue(job.source, this.#stream);
    if (notDue instanceof Dropped) job.fault = { error: notDue };
    else if (notDue) return this.fail(notDue);
    if (this.#source.takes?.(job)) return;
    this.outage?.received(job);
    this.scheduler.submit(job);
  }

  report(error: Error): void {
    this.scheduler.report(error);
  }

  stallChanged(): void {
    this.#lifecycle.setStalled(this.#source.stalled);
  }

  fail(cause: Error): void {
    this.#lifecycle.fail(cause, 0);
  }

  #outcomes(): Outcomes<DeliveryJob> {
    return {
      naksAbandoned: true,
      holdsBack: (job) => !!(this.outage?.holdsBack(job) || this.#source.holdsBack?.(job)),
      mayStart: (job) => {
        this.outage?.started(job);
        job.attempt = nextAttempt(job.delivery.attempts, this.settings.retriesLocally);
        job.hasTimeLimit = this.settings.maxWorkMs < LONG_WORK_MS;
        return this.#source.mayStart?.(job) ?? true;
      },
      ok: (job) => {
        this.#source.finish(job, "ack");
        this.outage?.succeeded(job);
      },
      dropped: (job) => this.#source.finish(job, "ack"),
      failed: (job, error) => this.#failures.handle(job, error),
      again: (job, notBefore) => {
        const next = job.again(notBefore);
        this.histories?.waitBegan(job);
        return next;
      },
      abandoned: (job) => this.#source.abandon(job),
      room: () => this.#useRoom(),
    };
  }

  #useRoom(): void {
    const { consumers } = this.#source;
    if (consumers.length === 0) this.outage?.reset();
    if (this.#lifecycle.active) this.outage?.probe();
    this.#turn = (this.#turn + 1) % (consumers.length || 1);
    for (let at = 0; at < consumers.length; at++) {
      const consumer = consumers[(this.#turn + at) % consumers.length];
      if (!this.settings.ordered) this.outage?.makeRoomIn(consumer);
      consumer.pull();
    }
  }

  #reportBlock(ms: number): void {
    const missed = this.#source.consumers.find(({ monitor }) => ms >= monitor.ackWaitMs)?.monitor;
    if (!missed || this.#hasReportedBlock) return;
    this.#hasReportedBlock = true;
    const text = `${describeBlock(ms)}, longer than the ack_wait of ${missed.ackWaitMs} ms, so ` +
      `messages may run twice; ${BLOCKED_LOOP_FIX}`;
    this.report(notice("EVENT_LOOP_BLOCKED", text));
  }

  #giveUpOverdue(): void {
    const { maxWorkMs } = this.settings;
    // Time in which the event loop was blocked, or the job paused for it, is not the job's work.
    const now = performance.now() - this.blockedLoop.totalMs;
    for (const job of this.scheduler.running()) {
      job.hasTimeLimit = true;
      if (job.checkWorkMs(now) - (job.pausedMs ?? 0) < maxWorkMs) continue;
      const reason = new Error(`the pipeline ran longer than maxWorkMs, ${maxWorkMs} ms`);
      this.scheduler.giveUp(job, withNatsFault(reason, natsFaultIn(job, maxWorkMs)));
    }
  }
}
