import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import { Dropped, Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { PipelineFn } from "../../core/types.ts";
import type { Connection } from "../../internal/connection.ts";
import { readHeader } from "../../internal/headers.ts";
import { messageOf } from "../../internal/text/show.ts";
import { Job } from "../../run/job.ts";
import { Lifecycle } from "../../run/lifecycle.ts";
import type { Runner } from "../../run/runner.ts";
import { Scheduler } from "../../run/scheduler.ts";
import { REDRIVE_HEADER, writeDeadLetter } from "../dead_letters/dead_letter.ts";
import { apiPrefixOf, ifFound } from "../manager.ts";
import { confirmerOf, sendingOf } from "../persist/confirmer.ts";
import type { ConsumeOptions } from "./options.ts";
import { Prefetch } from "./prefetch.ts";
import { type Setup, SOLO_RUNS } from "./preflight.ts";
import { Puller } from "./puller.ts";
import type { StoredMsg } from "./stored_msg.ts";

/** A job with a stored message. */
class Delivery extends Job<StoredMsg> {
  /** When a keep-alive round first saw it running. */
  seenRunningAt: number | undefined;
}

/** The options of `consume`, checked and with their defaults. */
export interface WorkerSettings extends ConsumeOptions {
  attempts: number;
  maxWorkMs: number;
  backoff(attempt: number): number;
}

/** When a dead letter cannot be stored, its original comes back after this long. */
const LETTER_RETRY_MS = 2000;
const MAX_REMEMBERED_ERRORS = 1000;

/**
 * One consumer's messages, from pull to ack.
 *
 * A crash raises the delivery count of all that a worker held, so a message past its attempts is
 * only a suspect. To keep the healthy ones from sharing the next crash too, a suspect runs alone,
 * nothing is pulled beside it, and each is made to come back at a different time.
 */
export class Worker {
  readonly runner: Runner;
  readonly #nc: Connection;
  readonly #settings: WorkerSettings;
  readonly #setup: Setup;
  readonly #ackWaitMs: number;
  readonly #scheduler: Scheduler<Delivery>;
  readonly #puller: Puller;
  readonly #held = new Set<Delivery>();
  /** The errors, by sequence, of messages whose dead letter could not be stored. */
  readonly #letterErrors = new Map<number, unknown>();
  #suspects = 0;
  /** Whether the next message may well be a suspect: at the start, and after one. */
  #expectsSuspect = true;

  constructor(
    nc: Connection,
    manager: js.JetStreamManager,
    pipeline: PipelineFn<MutableMsg, Incoming>,
    settings: WorkerSettings,
    setup: Setup,
  ) {
    const { stream, deadLetter, jetstream, maxWorkMs } = settings;
    const { name, config } = setup;
    this.#nc = nc;
    this.#settings = settings;
    this.#setup = setup;
    this.#ackWaitMs = Math.min(config.ack_wait ?? 30e9, ...config.backoff ?? []) / 1e6;

    const ack = (job: Delivery) => this.#release(job).ack();
    const scheduler = this.#scheduler = new Scheduler<Delivery>(pipeline, settings, {
      ok: ack,
      dropped: ack,
      failed: (job, error) => this.#failed(job, error),
      abandoned: (job) => this.#handBack(job, 0),
      room: () => this.#puller.pull(),
      // The first flush waits for deliveries that are on their way. The second sends their
      // keep-alives, in case this message crashes the process.
      beforeAlone: () => nc.flush().then(() => nc.flush()),
    });

    const prefetch = new Prefetch(scheduler.stats, scheduler.concurrency);
    const pullSubject = `${apiPrefixOf(jetstream)}.CONSUMER.MSG.NEXT.${stream}.${name}`;
    const fail = (cause: Error) => lifecycle.fail(cause, 0);
    this.#puller = new Puller(nc, pullSubject, config, {
      wanted: () => {
        if (scheduler.paused || this.#suspects > 0 || !lifecycle.active) return 0;
        return Math.min(prefetch.wanted(), this.#expectsSuspect ? 1 : Infinity);
      },
      deliver: (msg) => this.#admit(new Delivery(msg)),
      exists: async () => !!await ifFound(manager.consumers.info(stream, name)),
      fail,
    });

    const rounds = setInterval(
      () => this.#keepAlive(),
      Math.min(this.#ackWaitMs / 3, maxWorkMs / 4, 5000),
    );
    const lifecycle: Lifecycle = new Lifecycle(scheduler, {
      nc,
      watcher: {
        connected: (up) => up && this.#puller.renew(),
        denied: (error) => {
          const { subject } = error;
          const isAck = subject.startsWith("$JS.ACK.") && subject.includes(`.${stream}.${name}.`);
          if (isAck || subject === pullSubject || subject === deadLetter) fail(error);
        },
      },
      halt: () => this.#puller.halt(),
      close: () => {
        clearInterval(rounds);
        this.#puller.close();
      },
    });
    this.runner = lifecycle.runner;
    this.#puller.pull();
  }

  #admit(job: Delivery): void {
    const { deliveryCount, streamSequence } = job.source.info;
    const { attempts } = this.#settings;
    this.#expectsSuspect = deliveryCount > attempts;
    if (isForAnother(job.source)) {
      job.fault = { error: new Dropped("redriven for another consumer") };
    } else if (deliveryCount > attempts + SOLO_RUNS) {
      const error = this.#letterErrors.get(streamSequence) ??
        new Error(
          `given up unrun after ${deliveryCount} deliveries: it may be crashing its worker`,
        );
      job.fault = { error };
    } else if (deliveryCount > attempts) {
      job.alone = true;
      this.#suspects++;
      this.#extendDeadline(job);
    }
    this.#held.add(job);
    this.#scheduler.submit(job);
  }

  #extendDeadline({ alone, source }: Delivery): void {
    if (alone) source.postpone(this.#ackWaitMs * (1 + Math.random()));
    else source.working();
  }

  #keepAlive(): void {
    const { maxWorkMs } = this.#settings;
    const now = performance.now();
    for (const job of [...this.#scheduler.running]) {
      if (now - (job.seenRunningAt ??= now) < maxWorkMs) continue;
      this.#scheduler.giveUp(
        job,
        new Error(`the pipeline ran longer than maxWorkMs, ${maxWorkMs} ms`),
      );
    }
    for (const job of this.#held) this.#extendDeadline(job);
  }

  #release(job: Delivery): StoredMsg {
    if (this.#held.delete(job) && job.alone) this.#suspects--;
    return job.source;
  }

  #handBack(job: Delivery, delayMs: number): void {
    this.#release(job).nak(delayMs);
    this.#scheduler.stats.retried++;
  }

  #failed(job: Delivery, error: unknown): Promise<void> | undefined {
    const { deliveryCount } = job.source.info;
    if (error instanceof Rejected || deliveryCount >= this.#settings.attempts) {
      return this.#deadLetter(job, error);
    }
    let delayMs = this.#ackWaitMs;
    try {
      delayMs = this.#settings.backoff(deliveryCount);
    } finally {
      this.#handBack(job, delayMs);
    }
  }

  async #deadLetter(job: Delivery, error: unknown): Promise<void> {
    const { deadLetter, jetstream } = this.#settings;
    const { seq } = job.source;
    this.#letterErrors.delete(seq);
    if (deadLetter !== false) {
      const limit = Math.min(this.#nc.info?.max_payload ?? Infinity, this.#setup.maxLetterBytes);
      // A job that was given up is aborted already, yet still needs its letter.
      const sending = sendingOf(job.reason ? { source: undefined } : job, jetstream);
      try {
        await writeDeadLetter(
          job.source,
          error,
          limit,
          (data, headers) => confirmerOf(this.#nc).send(deadLetter, data, headers, sending),
        );
      } catch (cause) {
        if (this.#letterErrors.size >= MAX_REMEMBERED_ERRORS) this.#letterErrors.clear();
        this.#letterErrors.set(seq, error);
        this.#handBack(job, LETTER_RETRY_MS);
        throw new Error(
          `the dead letter was not stored, so the message stays: ${messageOf(cause)}`,
          { cause },
        );
      }
    }
    this.#release(job).term();
    this.#scheduler.stats.dead++;
  }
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
