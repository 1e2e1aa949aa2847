import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../internal/connection.ts";
import { show } from "../../internal/text/show.ts";
import type { Lane } from "../../run/job.ts";
import { isUp } from "../../internal/watch.ts";
import { apiPrefixOf, ifFound } from "../manager.ts";
import type { StoredMsg } from "../stored_msg.ts";
import { Delivery } from "./delivery.ts";
import { History, type Note } from "./history.ts";
import type { Settings } from "./options.ts";
import { Prefetch } from "./prefetch.ts";
import { Puller } from "./puller.ts";

/** A durable consumer that is ready to be pulled from. */
export interface Durable {
  name: string;
  config: js.ConsumerConfig;
}

/** What a feed needs of its owner. */
export interface FeedOwner {
  /** How many messages to ask for now; 0 for none. */
  wanted(): number;
  /** How many bytes the feed may hold. */
  maxBytes(): number;
  /** Called for every message that arrives, even one that is held already. */
  saw?(msg: StoredMsg): void;
  deliver(delivery: Delivery): void;
  /** Tells the server that work on it goes on. */
  keepAlive(delivery: Delivery): void;
}

/** What a feed needs of the runner. */
export interface FeedHost {
  readonly nc: Connection;
  readonly manager: js.JetStreamManager;
  readonly settings: Settings;
  report(error: Error): void;
  /** A feed's `stalled` has changed. */
  stallChanged(): void;
  fail(cause: Error): void;
}

/** Up to so many messages that wait for their time leave room for others to be pulled. */
export const MAX_WAITING = 10_000;
/** The longest time between two rounds of keep-alives and checks. */
const ROUND_MS = 500;
const MAX_KEEP_ALIVE_MS = 5000;
/** How often the config is read while messages are held for long, and while none comes. */
const REFRESH_HOLDING_MS = 1000;
const REFRESH_IDLE_MS = 10_000;
/** An election takes a few seconds, and is not worth a report. */
const REPORT_STALL_AFTER_MS = 5000;

/** One consumer: pulls its messages, keeps those that are held alive, and follows its config. */
export class Feed extends Puller implements Lane {
  /** The durable's name and a space, which keeps the keys of two feeds apart. */
  readonly name: string;
  readonly durable: string;
  deferred = 0;
  heldKeys = 0;
  /** How many messages the server has yet to deliver, as last heard. */
  lag = 0;
  /** By stream sequence. */
  readonly held: Map<number, Delivery> = new Map();
  config: js.ConsumerConfig;
  /** Whether the server has been giving no messages, for a reason that was reported. */
  stalled = false;
  /** Why its owner can start none of its messages, when that has gone on for too long. */
  obstacle: string | undefined;

  readonly #host: FeedHost;
  readonly #owner: FeedOwner;
  readonly #manager: js.JetStreamManager;
  readonly #stream: string;
  readonly #history = new History();
  readonly #prefetch: Prefetch;
  #released = 0;
  #heldBytes = 0;
  #serverPaused = false;
  #receivedThisRound = false;
  #refreshedAt = performance.now();
  #refreshing: Promise<js.ConsumerInfo | undefined> | undefined;
  #reportedLostAcks = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor({ name, config }: Durable, host: FeedHost, owner: FeedOwner) {
    const { stream, jetstream, concurrency = 1, prefetch } = host.settings;
    super(host.nc, `${apiPrefixOf(jetstream)}.CONSUMER.MSG.NEXT.${stream}.${name}`);
    this.durable = name;
    this.name = `${name} `;
    this.#host = host;
    this.#manager = host.manager;
    this.#stream = stream;
    this.#prefetch = new Prefetch(concurrency, prefetch);
    this.config = config;
    this.#owner = owner;
    this.#planRound();
  }

  get ackWaitMs(): number {
    return Math.min(this.config.ack_wait ?? 30e9, ...this.config.backoff ?? []) / 1e6;
  }

  get maxDeliver(): number {
    const { max_deliver: most = -1 } = this.config;
    return most > 0 ? most : Infinity;
  }

  /** Whether this feed publishes to the subject, to pull or to ack. */
  uses(subject: string): boolean {
    const ours = `.${this.#stream}.${this.durable}.`;
    return subject === this.pullSubject ||
      (subject.startsWith("$JS.ACK.") && subject.includes(ours));
  }

  protected wanted(): number {
    return this.#owner.wanted();
  }

  /** How many messages would fill the window. */
  room(): number {
    const inPlay = this.held.size - Math.min(this.deferred, MAX_WAITING);
    return this.#prefetch.wanted(inPlay, this.#released, this.roundTripMs);
  }

  protected freeBytes(): number {
    return this.#owner.maxBytes() - this.#heldBytes;
  }

  protected isEmpty(): boolean {
    return this.held.size === 0;
  }

  protected receive(msg: StoredMsg): void {
    this.#receivedThisRound = true;
    this.lag = msg.info.pending;
    this.#owner.saw?.(msg);
    const note = this.#history.recall(msg.info);
    const twin = this.held.get(msg.seq);
    if (twin && !twin.msg.settled) this.#alreadyHeld(msg);
    else if (note?.finished) this.#alreadyFinished(msg, note.finished);
    else {
      const delivery = new Delivery(msg, note, this.#history, this.#release);
      this.held.set(msg.seq, delivery);
      this.#heldBytes += msg.bytes;
      return this.#owner.deliver(delivery);
    }
    this.pull();
  }

  readonly #release = (delivery: Delivery): void => {
    const { seq, bytes } = delivery.msg;
    if (this.held.get(seq) === delivery) this.held.delete(seq);
    this.#heldBytes -= bytes;
    this.#released++;
  };

  /** Frees a delivery's payload. It is still kept alive, and can then only be handed back. */
  dropPayload(delivery: Delivery): void {
    this.#heldBytes -= delivery.msg.bytes;
    delivery.msg = delivery.msg.withoutPayload();
  }

  protected async refresh(): Promise<boolean> {
    return !!await (this.#refreshing ??= this.info().finally(() => this.#refreshing = undefined));
  }

  /** Asks the server about the consumer, and takes over its config. */
  async info(): Promise<js.ConsumerInfo | undefined> {
    this.#refreshedAt = performance.now();
    const info = await ifFound(this.#manager.consumers.info(this.#stream, this.durable));
    // A cluster member that has just restarted may answer with no config.
    if (info?.config) this.config = info.config;
    this.lag = info?.num_pending ?? 0;
    this.#serverPaused = !!info?.paused;
    return info;
  }

  protected fail(cause: Error): void {
    this.#host.fail(cause);
  }

  override close(): void {
    clearTimeout(this.#timer);
    super.close();
  }

  /** A keep-alive came too late, perhaps because `ack_wait` was lowered. The first run goes on. */
  #alreadyHeld(msg: StoredMsg): void {
    this.#history.noteOn(msg.seq, msg.info.deliveryCount).excused++;
    this.refresh().catch(() => {});
  }

  /** The server did not get our answer. It is sent again, and the message is not run again. */
  #alreadyFinished(msg: StoredMsg, finished: NonNullable<Note["finished"]>): void {
    msg[finished.by]();
    if (++finished.returns < 2 || this.#reportedLostAcks) return;
    this.#reportedLostAcks = true;
    this.#report(
      "delivers messages again that were acked, so the acks do not reach it; " +
        "if it is in another account, import the service $JS.ACK.> too",
    );
  }

  #planRound(): void {
    const inactiveMs = (this.config.inactive_threshold || Infinity) / 1e6;
    const ms = Math.min(ROUND_MS, this.ackWaitMs / 4, inactiveMs / 4);
    this.#timer = setTimeout(() => {
      this.#planRound();
      this.#round();
    }, ms);
  }

  #round(): void {
    const now = performance.now();
    const everyMs = Math.min(this.ackWaitMs / 5, MAX_KEEP_ALIVE_MS);
    let holdsForLong = false;
    for (const delivery of this.held.values()) {
      holdsForLong ||= delivery.extendedAt !== undefined;
      if (now - (delivery.extendedAt ??= now) < everyMs) continue;
      this.#owner.keepAlive(delivery);
      delivery.extendedAt = now;
    }
    if (this.config.inactive_threshold) this.ping();

    const idleMs = this.#receivedThisRound ? Infinity : REFRESH_IDLE_MS;
    const refreshMs = holdsForLong || this.#serverPaused ? REFRESH_HOLDING_MS : idleMs;
    if (now - this.#refreshedAt >= refreshMs && isUp(this.nc)) {
      this.refresh().catch(() => {});
    }
    this.#receivedThisRound = false;
    this.#checkProgress(now);
  }

  /** Reports a stall once. A lost connection is none: the runner's state shows that. */
  #checkProgress(now: number): void {
    const { trouble } = this;
    if (trouble && !isUp(this.nc)) trouble.since = now;
    const lasts = trouble && now - trouble.since >= REPORT_STALL_AFTER_MS;
    const reason = this.obstacle ??
      (this.#serverPaused ? "it is paused on the server" : lasts && trouble.reason);
    if (!!reason === this.stalled) return;
    this.stalled = !!reason;
    this.#host.stallChanged();
    if (reason) this.#report(`gives no messages: ${reason}; the runner keeps trying`);
  }

  #report(problem: string): void {
    const text = `consumer ${show(this.durable)} of ${show(this.#stream)} ${problem}`;
    this.#host.report(new Error(text));
  }
}
