import type * as js from "@nats-io/jetstream";
import type { Scope } from "../../core/scope.ts";
import { abort } from "../../internal/async/abort.ts";
import { backoffOf } from "../../internal/async/backoff.ts";
import { Condition } from "../../internal/async/condition.ts";
import type { Connection } from "../../internal/connection.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import { type PullEnd, PullLoop, type PullRequest } from "../pull_loop.ts";
import type { StoredMsg } from "../stored_msg.ts";
import type { Position } from "./position.ts";
import type { StreamAccess } from "./stream_access.ts";
import { isTransient } from "./temporary_consumer.ts";

/** What a tail needs of the runner that it reads for. */
export interface TailOwner {
  isPaused(): boolean;
  /** A message has come, or `hasHistory` may have changed. */
  changed(): void;
  setStalled(stalled: boolean): void;
  report(error: unknown): void;
  fail(cause: unknown): void;
}

/** The most that is read ahead of the pipeline: 50 messages and 8 MiB. */
const MAX_MESSAGES = 50;
const MAX_BYTES = 8_388_608;
/** A pull in the history is brief, because its end may be the only sign that the rest is gone. */
const HISTORY_PULL_MS = 1000;
const LIVE_PULL_MS = 5000;
/** How long after its expiry a pull that the server has not ended is overdue. */
const OVERDUE_AFTER_MS = 2000;
/** How often it asks whether the messages that it waits for still exist. */
const REMOVAL_CHECK_MS = 1000;
/** A cluster that is electing a leader may, for a moment, deny a stream or give an old state of it. */
const DENIALS_TO_BELIEVE = 5;

/**
 * Reads a stream ahead of the pipeline, and replaces its consumer at any sign of a lost message. The
 * client's ordered consumer cannot limit both messages and bytes, and replaces itself unasked.
 */
export class Tail {
  readonly #nc: Connection;
  readonly #access: StreamAccess;
  readonly #owner: TailOwner;
  readonly #delayAfter = backoffOf("follow", undefined, 100);
  readonly #readAhead: StoredMsg[] = [];
  #bytesAhead = 0;
  /** Whether the next message did not fit in a request of its own. */
  #nextIsLarge = false;
  /** How many of the messages that are read ahead belong to the history. They are the first. */
  #historyAhead = 0;
  /** Aborted when the connection is lost or back, and at the end. All waiting starts over then. */
  #link: Scope = { source: undefined };
  readonly #linkChanged = new Condition();
  readonly #mayOpen = new Condition();
  /** The consumer in use. `fresh` counts its new messages, and `idle` its latest empty pulls. */
  #current: { loop: PullLoop; fresh: number; idle: number; end(cause?: Error): void } | undefined;
  /** How many consumers in a row could not be made, or broke before they were of use. */
  #failures = 0;
  /** Set once a limit on bytes has cut a snapshot short. */
  #countsOnly = false;
  #halted = false;

  constructor(nc: Connection, access: StreamAccess, owner: TailOwner) {
    this.#nc = nc;
    this.#access = access;
    this.#owner = owner;
  }

  /** Whether some of the history has not been taken yet. */
  get hasHistory(): boolean {
    return this.#historyAhead > 0 || !this.#access.position?.pastHistory;
  }

  get isEmpty(): boolean {
    return this.#readAhead.length === 0;
  }

  /** Makes the first consumer, and goes on reading. With `patient`, it waits out a silent server. */
  async start(patient: boolean): Promise<void> {
    while (!this.#halted) {
      const link = this.#link;
      try {
        const consumer = await this.#access.open(link);
        if (link.reason) continue;
        this.#run(consumer).catch((error) => this.#owner.fail(error));
        this.#checkRemovals();
        return;
      } catch (cause) {
        if (link.reason) continue;
        if (!isTransient(cause)) throw cause;
        const error = new Error(
          `follow: JetStream is out of reach (${messageOf(cause)}); the connection may be down` +
            (patient ? "" : ". With a signal, follow waits for it"),
          { cause },
        );
        if (!patient) throw error;
        await this.#backOff(error);
      }
    }
  }

  /** Takes the next message that was read ahead. Call `pull` when done with taking. */
  take(): StoredMsg {
    if (this.#historyAhead > 0) this.#historyAhead--;
    const msg = this.#readAhead.shift()!;
    this.#bytesAhead -= msg.bytes;
    return msg;
  }

  /** Asks for more, if there is room for it. */
  pull(): void {
    if (this.#current) this.#current.loop.pull();
    else if (this.#wantsMore()) this.#mayOpen.notify();
  }

  /** Whether this is the subject at which its consumer is asked for messages. */
  pullsFrom(subject: string): boolean {
    return subject === this.#current?.loop.subject;
  }

  /** The connection is lost, or is back. Either way, what was on its way will not come. */
  linkChanged(): void {
    abort(this.#link, new Error("the connection changed"));
    this.#link = { source: undefined };
    this.#failures = 0;
    this.#current?.end();
    this.#linkChanged.notify();
    this.#mayOpen.notify();
  }

  /** Reads no more. */
  halt(): void {
    this.#halted = true;
    this.linkChanged();
  }

  get #position(): Position {
    return this.#access.position!;
  }

  /** More is asked for when half has been taken, so that it comes before the rest is. */
  #wantsMore(): boolean {
    if (this.#owner.isPaused()) return false;
    if (this.#nextIsLarge) return this.isEmpty;
    return this.#readAhead.length <= MAX_MESSAGES / 2 && this.#bytesAhead <= MAX_BYTES / 2;
  }

  #nextRequest(maxBatch: number): PullRequest | undefined {
    if (!this.#wantsMore()) return;
    const { inSnapshot, pastHistory } = this.#position;
    const expiresMs = pastHistory ? LIVE_PULL_MS : HISTORY_PULL_MS;
    const times = { expiresMs, overdueMs: expiresMs + OVERDUE_AFTER_MS };
    if (this.#nextIsLarge) return { batch: 1, maxBytes: 0, ...times };
    const batch = Math.min(MAX_MESSAGES - this.#readAhead.length, maxBatch);
    const maxBytes = MAX_BYTES - this.#bytesAhead;
    const largest = inSnapshot && this.#countsOnly && this.#nc.info?.max_payload;
    if (!largest) return { batch, maxBytes, ...times };
    // With no limit on bytes, it asks for so few that they must fit.
    const fitting = Math.max(1, Math.floor(maxBytes / largest));
    return { batch: Math.min(batch, fitting), maxBytes: 0, ...times };
  }

  async #run(first: js.ConsumerInfo): Promise<void> {
    for (let consumer: js.ConsumerInfo | undefined = first; consumer && !this.#halted;) {
      const error = await this.#read(consumer);
      if (error) await this.#backOff(error);
      consumer = await this.#reopen();
    }
  }

  /** Tries until there is a new consumer. Returns `undefined` once it is halted. */
  async #reopen(): Promise<js.ConsumerInfo | undefined> {
    for (let denials = 0;;) {
      await this.#mayOpen.until(() => this.#halted || (isUp(this.#nc) && this.#wantsMore()));
      if (this.#halted) return undefined;
      const link = this.#link;
      try {
        const consumer = await this.#access.open(link);
        if (!link.reason) return consumer;
      } catch (error) {
        if (link.reason) continue;
        const isDenial = (error as { code?: unknown }).code === "STREAM_NOT_FOUND";
        denials = isDenial ? denials + 1 : 0;
        if (denials === DENIALS_TO_BELIEVE) throw error;
        if (isDenial) await this.#linkChanged.wait(this.#delayAfter(denials));
        else await this.#backOff(error);
      }
    }
  }

  async #backOff(error: unknown): Promise<void> {
    if (this.#halted) return;
    this.#owner.setStalled(true);
    // A failure or two are usual while a server starts. An outage is reported once.
    if (++this.#failures === 3) this.#owner.report(error);
    await this.#linkChanged.wait(this.#delayAfter(this.#failures));
  }

  /** Reads from one consumer until it has to be replaced. Resolves to the error, if there was one. */
  #read({ name, config, num_pending }: js.ConsumerInfo): Promise<Error | undefined> {
    return new Promise((resolve) => {
      const end = (cause?: Error) => {
        loop.close();
        this.#current = undefined;
        resolve(cause);
      };
      const broken = (reason: string) => end(new Error(`follow: ${reason}`));
      let delivered = 0;
      const loop = new PullLoop(this.#nc, this.#access.pullSubjectOf(name), {
        next: () => this.#nextRequest(config.max_batch || Infinity),
        message: (msg) => {
          if (msg.info.deliverySequence === ++delivered) this.#onMessage(msg);
          else broken("a message was lost");
        },
        ended: (how, { received }) => this.#onPullEnd(how, received),
        missing: () => broken("a message was lost"),
        refused: (status) => broken(`a pull got ${status}`),
        overdue: async (request) => {
          this.#owner.setStalled(true);
          // On a slow link the answer may be on its way. If so, it comes before that of a flush.
          await this.#nc.flush().catch(() => {});
          if (loop.open === request) broken("a pull got no answer");
        },
        fail: (cause) => this.#owner.fail(cause),
      });
      this.#current = { loop, fresh: 0, idle: 0, end };
      this.#owner.setStalled(false);
      if (num_pending === 0) this.#onDrained();
      this.#owner.changed();
    });
  }

  #onMessage(msg: StoredMsg): void {
    const current = this.#current!;
    const position = this.#position;
    const { inSnapshot, pastHistory } = position;
    if (position.advance(msg)) {
      this.#readAhead.push(msg);
      this.#bytesAhead += msg.bytes;
      if (!pastHistory) this.#historyAhead++;
      current.fresh++;
      this.#failures = 0;
    }
    if (inSnapshot && !position.inSnapshot) current.end();
    this.#owner.changed();
  }

  #onPullEnd(how: PullEnd, received: number): void {
    const current = this.#current!;
    this.#owner.setStalled(false);
    this.#nextIsLarge = how === "too large" && received === 0;
    if (this.#position.inSnapshot && how !== "filled") {
      // The server drops from a snapshot the message that did not fit in a request, and stalls at
      // one that has been deleted. A new snapshot fixes both. If it stalls too, read by sequence.
      if (how === "too large") this.#countsOnly = true;
      else if (current.fresh === 0) this.#position.drained();
      current.end();
    } else if (how === "expired") {
      this.#failures = 0;
      // One pull may expire while the server is still searching for the next message.
      current.idle = received === 0 ? current.idle + 1 : 0;
      if (current.idle >= 2) this.#onDrained();
    } else current.idle = 0;
    this.#owner.changed();
  }

  #onDrained(): void {
    if (this.#position.inSnapshot) this.#current!.end();
    this.#position.drained();
  }

  /** A message that is waited for may be removed unread. Nothing else would show that. */
  async #checkRemovals(): Promise<void> {
    const position = this.#position;
    while (!this.#halted && !position.pastHistory) {
      await this.#linkChanged.wait(REMOVAL_CHECK_MS);
      if (this.#halted || position.pastHistory || !isUp(this.#nc)) continue;
      if (position.waitsForKeys) {
        await this.#access.keys().then((keys) => position.keepKeys(keys), () => {});
      }
      if (position.waitsForReplica && this.#current?.idle) {
        await this.#access.lastOnLeader().then((last) => position.lastOnLeader = last, () => {});
      }
      this.#owner.changed();
    }
  }
}
