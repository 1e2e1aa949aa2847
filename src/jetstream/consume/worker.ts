import type * as js from "@nats-io/jetstream";
import type { Incoming, MsgHdrs } from "../../core/client_types.ts";
import { Dropped, Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { PLACE } from "../../core/state.ts";
import type { PipelineFn } from "../../core/types.ts";
import type { Connection } from "../../internal/connection.ts";
import { readHeader } from "../../internal/headers.ts";
import { Place } from "../../internal/place/place.ts";
import { messageOf } from "../../internal/text/show.ts";
import { Job } from "../../run/job.ts";
import { Lifecycle } from "../../run/lifecycle.ts";
import type { Runner } from "../../run/runner.ts";
import { Scheduler } from "../../run/scheduler.ts";
import { isUp } from "../../run/watch.ts";
import { REDRIVE_HEADER, writeDeadLetter } from "../dead_letters/dead_letter.ts";
import { confirmerOf, sendingOf } from "../persist/confirmer.ts";
import { type Setup, SOLO_RUNS } from "../setup/preflight.ts";
import type { Delivery } from "./delivery.ts";
import { Feed } from "./feed.ts";
import type { Note } from "./history.ts";
import type { Settings } from "./options.ts";
import { Prefetch } from "./prefetch.ts";
import type { StoredMsg } from "./stored_msg.ts";

/** One run of a delivery. */
class DeliveryJob extends Job<StoredMsg> {
  readonly delivery: Delivery;
  /** When a check of `maxWorkMs` first saw it running. */
  seenRunningAt: number | undefined;

  constructor(delivery: Delivery) {
    super(delivery.msg);
    this.delivery = delivery;
    this.source.runnerScope = this;
    this.msg[PLACE] = new Place();
  }
}

/** When a dead letter cannot be stored, its original comes back after this long. */
const LETTER_RETRY_MS = 2000;

/**
 * The runner of `consume`: decides what becomes of each delivery.
 *
 * A crash raises the delivery count of all that a worker held, so a message past its attempts is
 * only a suspect. To keep the healthy ones from sharing the next crash too, a suspect runs alone,
 * nothing is pulled beside it, and each is made to come back at a different time.
 */
export class Worker {
  readonly runner: Runner;
  readonly #nc: Connection;
  readonly #settings: Settings;
  readonly #setup: Setup;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #feed: Feed;
  readonly #suspects = new Set<Delivery>();
  /** Whether the next message may well be a suspect: at the start, and after one. */
  #expectsSuspect = true;
  /** What was on its way when the runner was paused. */
  #arrivedPaused: [Delivery, Note | undefined][] = [];

  constructor(
    nc: Connection,
    manager: js.JetStreamManager,
    pipeline: PipelineFn<MutableMsg, Incoming>,
    settings: Settings,
    setup: Setup,
  ) {
    this.#nc = nc;
    this.#settings = settings;
    this.#setup = setup;

    const ack = (job: DeliveryJob) => job.delivery.ack();
    const scheduler = this.#scheduler = new Scheduler<DeliveryJob>(pipeline, { ...settings, nc }, {
      ok: ack,
      dropped: ack,
      failed: (job, error) => this.#failed(job, error),
      abandoned: (job) => this.#handBack(job),
      room: () => feed.puller.pull(),
      // The first flush waits for deliveries that are on their way. The second sends their
      // keep-alives, in case this message crashes the process.
      beforeAlone: () => nc.flush().then(() => nc.flush()),
    });

    const prefetch = new Prefetch(scheduler.stats, scheduler.concurrency);
    const feed: Feed = this.#feed = new Feed(setup.durables[0], {
      nc,
      manager,
      settings,
      wanted: () => {
        for (const one of this.#suspects) if (one.state !== "held") this.#suspects.delete(one);
        if (scheduler.paused || this.#suspects.size > 0 || !lifecycle.active) return 0;
        return Math.min(prefetch.wanted(), this.#expectsSuspect ? 1 : Infinity);
      },
      maxBytes: () => settings.maxPendingBytes,
      deliver: (delivery, note) => {
        if (scheduler.paused) this.#arrivedPaused.push([delivery, note]);
        else this.#admit(delivery, note);
      },
      report: (error) => scheduler.report(error),
      stallChanged: () => lifecycle.setStalled(feed.stalled),
      fail: (cause) => lifecycle.fail(cause, 0),
    });

    const checks = setInterval(() => this.#giveUpOverdue(), Math.min(settings.maxWorkMs / 4, 5000));
    const lifecycle: Lifecycle = new Lifecycle(scheduler, {
      nc,
      watcher: {
        connected: (up) => up && feed.puller.renew(),
        denied: (error) => {
          const isOurs = feed.uses(error.subject) || error.subject === settings.deadLetter;
          if (isOurs && error.operation === "publish") lifecycle.fail(error, 0);
        },
      },
      paused: (paused) => paused ? this.#pause() : this.#resume(),
      halt: () => feed.puller.withdraw(true),
      close: () => {
        clearInterval(checks);
        feed.close();
      },
    });
    this.runner = lifecycle.runner;
    for (const error of setup.reports) scheduler.report(error);
    feed.puller.pull();
  }

  async #pause(): Promise<void> {
    await this.#feed.puller.withdraw(false);
    for (const [delivery] of this.#arrivedPaused.splice(0)) delivery.handBack();
  }

  #resume(): void {
    for (const [delivery, note] of this.#arrivedPaused.splice(0)) this.#admit(delivery, note);
  }

  #admit(delivery: Delivery, note: Note | undefined): void {
    const job = new DeliveryJob(delivery);
    const { attempts } = this.#settings;
    this.#expectsSuspect = delivery.attempt > attempts;
    if (isForAnother(delivery.msg)) {
      job.fault = { error: new Dropped("redriven for another consumer") };
    } else if (delivery.attempt > attempts + SOLO_RUNS) {
      job.fault = { error: note?.letterError ?? givenUpUnrun(delivery) };
    } else if (delivery.attempt > attempts) {
      job.alone = delivery.suspect = true;
      this.#suspects.add(delivery);
      delivery.extendDeadline();
    }
    this.#scheduler.submit(job);
  }

  #giveUpOverdue(): void {
    const { maxWorkMs } = this.#settings;
    const now = performance.now();
    for (const job of [...this.#scheduler.running]) {
      if (now - (job.seenRunningAt ??= now) < maxWorkMs) continue;
      const reason = new Error(`the pipeline ran longer than maxWorkMs, ${maxWorkMs} ms`);
      this.#scheduler.giveUp(job, reason);
    }
  }

  #handBack(job: DeliveryJob, delayMs?: number): void {
    job.delivery.handBack(delayMs);
    this.#scheduler.stats.retried++;
  }

  #failed(job: DeliveryJob, error: unknown): Promise<void> | undefined {
    const { delivery } = job;
    if (error instanceof Rejected || delivery.attempt > this.#settings.attempts + SOLO_RUNS) {
      return this.#deadLetter(job, error);
    }
    // The server makes no more deliveries than max_deliver, whatever they were spent on.
    const { max_deliver: most = -1 } = this.#feed.config;
    if (most > 0 && delivery.msg.info.deliveryCount >= most - 1) {
      return this.#deadLetter(job, error);
    }
    if (!isUp(this.#nc)) return void this.#handBack(job);
    if (delivery.attempt >= this.#settings.attempts) return this.#deadLetter(job, error);
    let delayMs = this.#feed.ackWaitMs;
    try {
      delayMs = this.#settings.backoff(delivery.attempt);
    } finally {
      delivery.retry(delayMs);
      this.#scheduler.stats.retried++;
    }
  }

  async #deadLetter(job: DeliveryJob, error: unknown): Promise<void> {
    const { deadLetter, jetstream } = this.#settings;
    const { delivery } = job;
    if (deadLetter !== false) {
      const limit = Math.min(this.#nc.info?.max_payload ?? Infinity, this.#setup.maxLetterBytes);
      // A job that was given up is aborted already, yet still needs its letter.
      const sending = sendingOf(job.reason ? { source: undefined } : job, jetstream);
      const send = (data: Uint8Array, headers: MsgHdrs) =>
        confirmerOf(this.#nc).send(deadLetter, data, headers, sending);
      try {
        await writeDeadLetter(job.source, error, limit, send);
      } catch (cause) {
        this.#feed.history.noteOn(job.source.info).letterError = error;
        delivery.retry(LETTER_RETRY_MS);
        this.#scheduler.stats.retried++;
        const text = `the dead letter was not stored, so the message stays: ${messageOf(cause)}`;
        throw new Error(text, { cause });
      }
    }
    delivery.terminate();
    this.#scheduler.stats.dead++;
  }
}

function givenUpUnrun({ msg }: Delivery): Error {
  return new Error(
    `given up unrun after ${msg.info.deliveryCount} deliveries: it may be crashing its worker, or ` +
      "acks may not be reaching the server, as when $JS.ACK.> is not imported from another account",
  );
}

/** Whether `redrive` sent this for a consumer other than the one that received it. */
function isForAnother(msg: StoredMsg): boolean {
  try {
    const target = readHeader(msg.headers, REDRIVE_HEADER);
    return !!target && target !== `${msg.info.stream}.${msg.info.consumer}`;
  } catch {
    // Headers that the client cannot decode fail the step that reads them, not the runner.
    return false;
  }
}
