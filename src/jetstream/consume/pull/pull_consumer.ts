import type * as js from "@nats-io/jetstream";
import { BusyMap } from "../../../internal/async/busy_map.ts";
import type { Connection } from "../../../internal/connection.ts";
import { show } from "../../../internal/text/show.ts";
import type { Lane } from "../../../run/job.ts";
import type { Scheduler } from "../../../run/scheduler.ts";
import { isUp } from "../../../internal/watch.ts";
import { apiPrefixOf, ifFound } from "../../manager.ts";
import { notice } from "../../notice.ts";
import type { StoredMsg } from "../../stored_msg.ts";
import { Delivery } from "../delivery.ts";
import { History, type Note } from "../history.ts";
import type { Settings } from "../options.ts";
import { Contact } from "./contact.ts";
import { MAX_WAITING, Prefetch } from "./prefetch.ts";
import { limitInTheWay, type Load, Progress } from "./progress.ts";
import { Puller } from "./puller.ts";
import { Removals } from "./removals.ts";

/** A durable consumer that is ready to be pulled from. */
export interface Durable {
  name: string;
  config: js.ConsumerConfig;
  created: string;
}

/** What a consumer needs of its owner. */
export interface ConsumerOwner {
  /** How many messages to ask for now; 0 for none. */
  wanted(): number;
  /** How many bytes the consumer may hold. */
  maxBytes(): number;
  /** Whether it may take a larger message than that, when it holds none. */
  mayExceed(): boolean;
  /** The stream has been made anew, and all that was held is dropped. */
  startOver?(): void;
  /** The consumer has been made anew, and may deliver older messages than those that are held. */
  consumerReplaced?(): void;
  /** Called for every message that arrives, even one that is held already. */
  saw?(msg: StoredMsg): void;
  deliver(delivery: Delivery): void;
  /** Tells the server that work on it goes on. */
  extendDeadline(delivery: Delivery): void;
}

/** What a consumer needs of the runner. */
export interface ConsumerHost {
  readonly nc: Connection;
  readonly manager: js.JetStreamManager;
  readonly settings: Settings;
  readonly scheduler: Pick<Scheduler, "drop">;
  /** Whether a new message would get its turn, since a slot is idle or only retries run. */
  isFreeForMore(): boolean;
  report(error: Error): void;
  /** A consumer's `stalled` has changed. */
  stallChanged(): void;
  fail(cause: Error): void;
}

/** The longest time between two rounds of keep-alives and checks. */
const ROUND_MS = 500;
const MAX_KEEP_ALIVE_MS = 5000;
/** How often the config is read while messages are held for long, and while none comes. */
const REFRESH_HOLDING_MS = 1000;
const REFRESH_IDLE_MS = 10_000;

/** One consumer: pulls its messages, keeps those that are held alive, and follows its config. */
export class PullConsumer extends Puller implements Lane {
  /** The durable's name and a space, which keeps the keys of two consumers apart. */
  readonly name: string;
  readonly durable: string;
  deferred = 0;
  heldKeys = 0;
  /** How many messages the server has yet to deliver, as last heard. */
  lag = 0;
  /** The sequence up to which all is acked, as last heard. */
  ackFloor = 0;
  /** By stream sequence. */
  readonly held: BusyMap<number, Delivery> = new BusyMap();
  config: js.ConsumerConfig;
  /** Why its owner can start none of its messages, when that has gone on for too long. */
  obstacle: string | undefined;

  readonly #host: ConsumerHost;
  readonly #owner: ConsumerOwner;
  readonly #manager: js.JetStreamManager;
  readonly #stream: string;
  readonly #history = new History();
  readonly #prefetch: Prefetch;
  readonly #contact = new Contact();
  readonly #progress: Progress;
  readonly #removals: Removals;
  /** It names the consumer in reports. */
  readonly #title: string;
  #created: string;
  /** The deliveries whose payloads have been freed. */
  readonly #emptied = new Set<Delivery>();
  #released = 0;
  #heldBytes = 0;
  #serverPaused = false;
  #unacked: Load["unacked"] = { all: 0, elsewhere: 0 };
  #failedAgain = false;
  #receivedThisRound = false;
  #refreshedAt = performance.now();
  #refreshing: Promise<js.ConsumerInfo | undefined> | undefined;
  #reportedLostAcks = false;
  #reportedRemovals = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor({ name, config, created }: Durable, host: ConsumerHost, owner: ConsumerOwner) {
    const { stream, jetstream, concurrency = 1, prefetch } = host.settings;
    super(host.nc, `${apiPrefixOf(jetstream)}.CONSUMER.MSG.NEXT.${stream}.${name}`);
    this.durable = name;
    this.name = `${name} `;
    this.#host = host;
    this.#manager = host.manager;
    this.#stream = stream;
    this.#prefetch = new Prefetch(concurrency, prefetch);
    this.#title = `consumer ${show(name)} of ${show(stream)}`;
    this.#progress = new Progress(this.#title, (error) => host.report(error));
    this.#removals = new Removals(host.manager.streams, stream, this.held, this.#drop.bind(this));
    this.config = config;
    this.#created = created;
    this.#owner = owner;
    this.#planRound();
  }

  /** Whether the server has been giving no messages, for a reason that was reported. */
  get stalled(): boolean {
    return this.#progress.stalled;
  }

  /** Whether JetStream is out of reach, though the connection may be up. */
  get isSilent(): boolean {
    return this.#contact.isSilent;
  }

  /** How many bytes are held or on their way. */
  get bytesTaken(): number {
    return this.#heldBytes + this.expectedBytes;
  }

  /** Whether the server may have given the message to another worker since it came here. */
  mayHaveLost(delivery: Delivery): boolean {
    this.#contact.check(this.ackWaitMs);
    return delivery.missedDeadlines !== this.#contact.lapses;
  }

  get ackWaitMs(): number {
    return Math.min(this.config.ack_wait ?? 30e9, ...this.config.backoff ?? []) / 1e6;
  }

  get maxDeliver(): number {
    const { max_deliver: most = -1 } = this.config;
    return most > 0 ? most : Infinity;
  }

  /** Whether this consumer publishes to the subject, to pull or to ack. */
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
    const inPlay = this.held.size - Math.min(this.deferred + this.#emptied.size, MAX_WAITING);
    return this.#prefetch.wanted(inPlay, this.#released, this.roundTripMs);
  }

  protected freeBytes(): number {
    return this.#owner.maxBytes() - this.#heldBytes;
  }

  protected takesAnySize(): boolean {
    return this.held.size === 0 && this.#owner.mayExceed();
  }

  protected receive(msg: StoredMsg): void {
    this.#receivedThisRound = true;
    this.lag = msg.info.pending;
    if (this.#removals.showsNewStream(msg)) {
      this.#owner.startOver?.();
      this.#drop(this.held.values());
    }
    if (!msg.redelivered) this.#progress.moved();
    this.#owner.saw?.(msg);
    const note = this.#history.recall(msg.info);
    const earlier = this.held.get(msg.seq);
    if (earlier && !earlier.msg.settled) this.#alreadyHeld(msg);
    else if (note?.finished) this.#alreadyFinished(msg, note.finished);
    else {
      const delivery = new Delivery(msg, note, this.#history, this.#release);
      delivery.missedDeadlines = this.#contact.lapses;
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
    if (this.#emptied.size > 0) this.#emptied.delete(delivery);
  };

  /** Leaves a failed message to the server, which delivers it again after `delayMs`. */
  retry(delivery: Delivery, delayMs: number): void {
    this.#failedAgain ||= delivery.msg.redelivered;
    delivery.retry(delayMs);
  }

  /** Frees a delivery's payload. It is still kept alive, and can then only be handed back. */
  dropPayload(delivery: Delivery): void {
    this.#heldBytes -= delivery.msg.bytes;
    delivery.msg = delivery.msg.withoutPayload();
    delivery.job = undefined;
    this.#emptied.add(delivery);
  }

  protected async refresh(): Promise<boolean> {
    return !!await (this.#refreshing ??= this.info().finally(() => this.#refreshing = undefined));
  }

  /** Asks the server about the consumer, and takes over its config. */
  async info(): Promise<js.ConsumerInfo | undefined> {
    this.#refreshedAt = performance.now();
    const question = ifFound(this.#manager.consumers.info(this.#stream, this.durable));
    const info = await this.#contact.ask(question, this.ackWaitMs);
    // A cluster member that has just restarted may answer with no config.
    if (info?.config) {
      this.config = info.config;
      this.ackFloor = info.ack_floor.stream_seq;
      if (info.created !== this.#created) {
        this.#removals.consumerReplaced();
        this.#owner.consumerReplaced?.();
      }
      this.#created = info.created;
    }
    const all = info?.num_ack_pending ?? 0;
    this.#unacked = { all, elsewhere: all - this.held.size };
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

  #drop(removed: Delivery[]): void {
    if (removed.length === 0) return;
    for (const delivery of removed) delivery.release();
    const { seq } = removed[0].msg;
    const text = `${this.#title} has dropped message ${seq}, and will drop any other that the ` +
      "stream removes while it waits; if the stream's limits removed it, raise those";
    if (!this.#reportedRemovals) this.#host.report(notice("MESSAGES_REMOVED", text));
    this.#reportedRemovals = true;
    this.#host.scheduler.drop(removed.flatMap(({ job }) => job ?? []));
  }

  /** A keep-alive came too late, perhaps because `ack_wait` was lowered. The first run goes on. */
  #alreadyHeld(msg: StoredMsg): void {
    this.#history.noteOn(msg.info, msg.info.deliveryCount).excused++;
    this.refresh().catch(() => {});
  }

  /** The server did not get our answer. It is sent again, and the message is not run again. */
  #alreadyFinished(msg: StoredMsg, finished: NonNullable<Note["finished"]>): void {
    msg[finished.by]();
    if (++finished.returns < 2 || this.#reportedLostAcks) return;
    this.#reportedLostAcks = true;
    const text = `${this.#title} delivers messages again that were acked, so the acks do not ` +
      "reach it; if it is in another account, import the service $JS.ACK.> too";
    this.#host.report(new Error(text));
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
      this.#owner.extendDeadline(delivery);
      delivery.extendedAt = now;
    }
    // Bytes that another consumer's request had taken may be free by now.
    this.pull();
    if (this.config.inactive_threshold) this.ping();

    this.#contact.round(this.ackWaitMs, holdsForLong || !!this.trouble);
    const idleMs = this.#receivedThisRound ? Infinity : REFRESH_IDLE_MS;
    const isWatchful = holdsForLong || this.#serverPaused || this.isSilent;
    const refreshMs = isWatchful ? Math.min(REFRESH_HOLDING_MS, this.ackWaitMs / 8) : idleMs;
    if (now - this.#refreshedAt >= refreshMs && isUp(this.nc)) {
      this.refresh().then((exists) => exists || this.doubtConsumer(), () => {});
    }
    this.#receivedThisRound = false;
    if (isUp(this.nc)) this.#removals.searchIfDue(now);

    // A lost connection is no stall: the runner's state shows that.
    if (this.trouble && !isUp(this.nc)) this.trouble.since = now;
    const obstacle = this.obstacle ??
      (this.#serverPaused ? "it is paused on the server" : undefined);
    const limit = limitInTheWay(this.#load());
    this.#failedAgain = false;
    const hindrances = { obstacle, trouble: this.trouble, limit };
    this.#progress.check(hindrances, () => this.#host.stallChanged());
  }

  #load(): Load {
    return {
      lag: this.lag,
      unacked: this.#unacked,
      maxAckPending: this.config.max_ack_pending,
      failedAgain: this.#failedAgain,
      isFreeForMore: this.#host.isFreeForMore(),
      held: this.held.size,
      someWait: this.deferred > 0 || this.held.values().some(({ notBefore }) => notBefore > 0),
      isOutOfBytes: this.isShortOfBytes && !this.takesAnySize(),
    };
  }
}
