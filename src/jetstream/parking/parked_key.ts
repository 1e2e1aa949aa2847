import { Condition } from "../../internal/async/condition.ts";
import type { Delivery } from "../consume/delivery.ts";
import { Copier, type CopierHost } from "./copier.ts";
import type { JobOwner, ParkedJob, ParkedMsg } from "./parked_job.ts";
import type { ParkedMessage } from "./parked_message.ts";

/** What a parked key needs of its partition. */
export interface KeyHost extends CopierHost {
  readonly isClosed: boolean;
  /** How many of the partition's owners in a row have crashed. */
  readonly crashes: number;
  /** Makes the delivery of a copy, which goes on from its original's if that is given. */
  deliveryOf(copy: Omit<ParkedMessage, "data">, original?: Delivery): Delivery;
  /** Gives a key's first message its stored history. Throws if the bucket does not answer. */
  restore(delivery: Delivery, crashes: number): Promise<void>;
  submit(delivery: Delivery, owner: JobOwner): void;
  /** The key is ordinary again. These messages of it were not copied, and are to run as usual. */
  unpark(key: ParkedKey, held: Delivery[]): void;
}

/** How long a key may run before it lets others have a turn. */
const TURN_MS = 250;
const RETRY_MS = 1000;
/** Nothing tells a key that an outage has held its job back, so it looks this often. */
const HELD_BACK_CHECK_MS = 100;

/**
 * A key whose messages wait on a subject of the parking stream. Its copier adds to the end of the
 * subject, and it runs them from the start. Only the first is in memory, as a job of the scheduler.
 */
export class ParkedKey implements JobOwner {
  readonly subject: string;
  readonly copier: Copier;
  /** How many of its messages are stored, and not finished. */
  count = 0;
  readonly #host: KeyHost;
  /** How many crashes it has been parked through, and so may have caused. */
  readonly #crashes: number;
  readonly #changed = new Condition();
  /** Its first unfinished message, once that has been read. */
  #first: { delivery: Delivery; position: number } | undefined;
  /** Only the first message that an owner finds can have run before, and so have a history. */
  #isRestored = false;
  /** A key that is being parked runs nothing until its first copy is stored, or has failed. */
  #isDraining = false;
  /** Positions in the parking stream. */
  #finishedUpTo = 0;
  #removedUpTo = 0;

  /** `count` is 0 for a key that is being parked, and else what an earlier owner has left. */
  constructor(subject: string, count: number, host: KeyHost) {
    this.subject = subject;
    this.#host = host;
    this.#crashes = count > 0 ? host.crashes : 0;
    this.copier = new Copier(subject, host, {
      stored: (original, copy) => this.#stored(original, copy),
      foundEmpty: () => this.#foundEmpty(),
      // If the first copy has failed, the key goes back to its consumer, once that is certain.
      idle: () => {
        if (!this.#isDraining) this.copier.stop();
        this.#beginDrain();
      },
    });
    this.#addToCount(count);
    if (count > 0) this.#beginDrain();
  }

  /** Whether no copy is on its way, and all that is finished has been removed. */
  get isSettled(): boolean {
    return !this.copier.isBusy && this.#removedUpTo === this.#finishedUpTo;
  }

  finished(): void {
    const { delivery, position } = this.#first!;
    this.#first = undefined;
    this.#finishedUpTo = position;
    this.#addToCount(-1);
    delivery.release();
    this.#changed.notify();
  }

  /** Has it look again at its job and at its partition. */
  jobChanged(): void {
    this.#changed.notify();
  }

  #addToCount(messages: number): void {
    const added = Math.max(messages, -this.count);
    this.count += added;
    if (!this.#host.isClosed) this.#host.lot.count(0, added);
  }

  /** The first copy takes the place of the message that was waiting, with its attempts. */
  async #stored(original: Delivery, copy: Omit<ParkedMessage, "data">): Promise<void> {
    this.#addToCount(1);
    if (this.#isDraining || this.#host.isClosed) return;
    this.#first = { delivery: this.#host.deliveryOf(copy, original), position: copy.position };
    // If the bucket fails, that is reported, and the attempts are kept in memory.
    await this.#host.lot.worker.histories!.park(original).catch(() => {});
    this.#beginDrain();
  }

  #beginDrain(): void {
    if (this.#isDraining) return;
    this.#isDraining = true;
    this.#drain();
  }

  async #drain(): Promise<void> {
    const { lot } = this.#host;
    for (let failures = 0; !this.#host.isClosed;) {
      try {
        if (this.#removedUpTo !== this.#finishedUpTo) await this.#removeFinished();
        else if (!this.#isDue() || !this.#host.isWorking()) await this.#changed.wait();
        else if (await lot.turns.take(() => this.#runTurn()) === "empty") {
          if (await this.#unparkIfEmpty()) return;
        }
        failures = 0;
      } catch (error) {
        // A call that is lost in an election is not worth a report.
        if (++failures > 1) lot.reportFailure("drain", error);
        if (!this.#host.isClosed) await this.#changed.wait(RETRY_MS);
      }
    }
  }

  /** Whether its first message has to be read: it has no job yet, or the job needs its payload. */
  #isDue(): boolean {
    const job = this.#first?.delivery.job as ParkedJob | undefined;
    return !job || job.state === "done" || job.awaitsPayload;
  }

  /** Runs its messages until one has to wait, the turn is over, or none is left. */
  async #runTurn(): Promise<"empty" | "more"> {
    const { lot } = this.#host;
    const endsAt = performance.now() + TURN_MS;
    const checks = setInterval(() => this.#changed.notify(), HELD_BACK_CHECK_MS);
    let readAhead: Promise<ParkedMessage | undefined> | undefined;
    try {
      for (let runs = 0; this.#host.isWorking(); runs++) {
        await this.#removeFinished();
        const copy = await (readAhead ?? lot.stream.next(this.subject, this.#finishedUpTo));
        if (copy?.position !== this.#first?.position) this.#dropFirst();
        if (!copy) return "empty";
        // A message that follows a quick one is likely to be quick too.
        readAhead = runs > 0 ? lot.stream.next(this.subject, copy.position) : undefined;
        readAhead?.catch(() => {});
        if (!await this.#run(copy) || performance.now() >= endsAt) break;
      }
      return "more";
    } finally {
      clearInterval(checks);
    }
  }

  /** Resolves to whether the message has finished. If not, it waits with no payload. */
  async #run(copy: ParkedMessage): Promise<boolean> {
    const host = this.#host;
    const { scheduler, histories } = host.lot.worker;
    if (host.isClosed) return false;
    host.lot.turns.sawBytes(copy.data.length);
    this.copier.saw(copy);
    const { delivery } = this.#first ??= {
      delivery: host.deliveryOf(copy),
      position: copy.position,
    };
    if (!this.#isRestored) await host.restore(delivery, this.#crashes);
    this.#isRestored = true;
    if (!host.isWorking()) return false;

    const msg = delivery.msg as ParkedMsg;
    const waiting = delivery.job as ParkedJob | undefined;
    msg.load(copy);
    if (waiting?.state === "waiting") {
      waiting.awaitsPayload = false;
      scheduler.wake([waiting]);
    } else host.submit(delivery, this);

    const job = delivery.job!;
    const isOnItsWay = () =>
      job.state === "waiting" ? !scheduler.isDeferred(job) : job.state !== "done";
    while (delivery.isHeld && delivery.msg === msg && isOnItsWay()) {
      await this.#changed.wait();
    }
    if (!delivery.isHeld) return true;
    // A retry has a message of its own, so this one has not run.
    if (delivery.msg === msg) msg.unload();
    if (job.state === "waiting" && !delivery.attempts.wait) histories!.storeWait(delivery);
    this.copier.start();
    return false;
  }

  /**
   * If its first message is waiting, somebody has purged the subject, and nothing is left to wait
   * for.
   */
  #foundEmpty(): void {
    const job = this.#first?.delivery.job as ParkedJob | undefined;
    if (job?.state !== "waiting" || job.source.isLoaded) return;
    this.#dropFirst();
    this.#addToCount(-this.count);
    this.#changed.notify();
  }

  /** Somebody has removed the first message from the parking stream. */
  #dropFirst(): void {
    const delivery = this.#first?.delivery;
    if (!delivery) return;
    this.#first = undefined;
    this.#addToCount(-1);
    delivery.release();
    if (delivery.job) this.#host.lot.worker.scheduler.drop([delivery.job]);
  }

  /**
   * Each message is removed before the next runs. One call for several would be cheaper, but if it
   * arrived after a takeover, it would take them from an owner that has begun to run them again.
   */
  async #removeFinished(): Promise<void> {
    const position = this.#finishedUpTo;
    if (position === this.#removedUpTo) return;
    await this.#host.lot.stream.removeUpTo(this.subject, position);
    this.#removedUpTo = position;
  }

  /**
   * The key is ordinary again only when its subject is known to be empty, and no copy is on its
   * way. Otherwise the next owner could run an old copy after newer messages.
   */
  async #unparkIfEmpty(): Promise<boolean> {
    const host = this.#host;
    await this.copier.stop();
    await this.#removeFinished();
    const last = await host.lot.stream.last(this.subject);
    if (last) {
      // A stream that has been recreated counts from 1 again.
      if (last.position <= this.#finishedUpTo) this.#finishedUpTo = this.#removedUpTo = 0;
      return false;
    }
    if (this.count > 0) {
      // Somebody has purged them, or a leader that is being replaced has answered. So ask again.
      await this.#changed.wait(RETRY_MS);
      this.#addToCount(-this.count);
      return false;
    }
    if (!host.isWorking()) return false;
    host.unpark(this, this.copier.clear().filter((one) => !this.copier.ackIfCopied(one)));
    return true;
  }
}
