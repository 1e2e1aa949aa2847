import type * as js from "@nats-io/jetstream";
import { show } from "../../../internal/text/show.ts";
import { isUp } from "../../../internal/watch.ts";
import type { JobSource } from "../../../run/job.ts";
import { pullSubjectOf } from "../../manager.ts";
import { PullLoop, type PullRequest } from "../../pull_loop.ts";
import type { StoredMsg } from "../../stored_msg.ts";
import type { Delivery } from "../delivery.ts";
import type { Settings } from "../options.ts";
import { HeldMessages, type HeldMessagesHost } from "./held_messages.ts";
import { ConsumerMonitor, type MonitorHost } from "./monitor.ts";
import { MAX_WAITING, Prefetch } from "./prefetch.ts";
import { BRIEF_MS, PullSize } from "./pull_size.ts";

/** A durable consumer that is ready to be pulled from. */
export type Durable = Pick<js.ConsumerInfo, "name" | "config" | "created">;

/** What a pull consumer needs of the source that owns it. */
export interface ConsumerOwner {
  /** How many messages to ask for now; 0 for none. */
  wanted(): number;
  /** How many bytes the consumer may hold. */
  maxBytes(): number;
  /** Whether it may take a larger message than that leaves room for. */
  mayExceed(): boolean;
  /** The stream has been recreated, and all that was held is dropped. */
  startOver?(): void;
  /** The consumer has been recreated, and may deliver older messages than those that are held. */
  consumerReplaced?(): void;
  /** Called for every message that arrives, even one that is held already. */
  saw?(msg: StoredMsg): void;
  deliver(delivery: Delivery): void;
  /** Tells the server that work on it goes on. */
  extendDeadline(this: void, delivery: Delivery): void;
}

/** What a pull consumer needs of the worker. */
export interface ConsumerHost extends HeldMessagesHost, MonitorHost {
  readonly manager: js.JetStreamManager;
  readonly settings: Settings;
  /** Whether a new message would get its turn, since a slot is idle or only retries run. */
  isFreeForMore(): boolean;
}

/** The longest time between two periodic checks. */
const CHECK_MS = 500;
const AFTER_REFUSAL_MS = 250;

/** A worker's end of one consumer. It joins the pull loop, the held messages and the monitor. */
export class PullConsumer implements JobSource {
  /** The durable's name and a space, which keeps the keys of two consumers apart. */
  readonly name: string;
  readonly durable: string;
  readonly held: HeldMessages;
  readonly monitor: ConsumerMonitor;
  deferred = 0;
  heldKeys = 0;

  readonly #loop: PullLoop;
  readonly #host: ConsumerHost;
  readonly #owner: ConsumerOwner;
  readonly #prefetch: Prefetch;
  readonly #size: PullSize;
  #failedAgain = false;
  #isAboutToPull = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(durable: Durable, host: ConsumerHost, owner: ConsumerOwner) {
    const { stream, jetstream, concurrency = 1, prefetch } = host.settings;
    const title = `consumer ${show(durable.name)} of ${show(stream)}`;
    this.durable = durable.name;
    this.name = `${durable.name} `;
    this.#host = host;
    this.#owner = owner;
    this.#prefetch = new Prefetch(concurrency, prefetch);
    this.#size = new PullSize(host.nc);
    this.held = new HeldMessages(title, host);
    this.monitor = new ConsumerMonitor(durable, title, host, {
      held: this.held,
      wanted: () => owner.wanted(),
      isIdle: () => this.#loop.isIdle,
      pull: () => this.pull(),
      longestBacklog: () => {
        const [longest] = this.held.waitingKeys().sort((a, b) => b.messages - a.messages);
        const key = host.settings.key && longest?.first.userKey;
        return key === undefined ? undefined : { key, messages: longest.messages };
      },
      recreated: () => {
        this.held.consumerRecreated();
        owner.consumerReplaced?.();
      },
    });
    this.#loop = new PullLoop(host.nc, pullSubjectOf(jetstream, stream, durable.name), {
      next: () => this.#nextRequest(),
      message: (msg, request) => {
        this.#size.received(msg, request);
        this.#receive(msg);
      },
      ended: (how, request) => {
        this.#size.ended(how, request);
        this.monitor.forgetPullFailure();
      },
      refused: (status, isFinal) => {
        this.monitor.pullFailed(`pulls get ${status}`, AFTER_REFUSAL_MS);
        if (isFinal) host.fail(new Error(`the server ended the pull: ${status}`));
      },
      overdue: () => {
        this.#loop.giveUp();
        this.monitor.pullFailed("pulls get no answer");
      },
      fail: (cause) => host.fail(cause),
    });
    this.#planCheck();
  }

  /** How many bytes are held or on their way. */
  get bytesTaken(): number {
    return this.held.bytes + (this.#loop.open ? this.#size.expectedBytes : 0);
  }

  /** Whether the next message is taken not to fit in the bytes that are free. */
  get isShortOfBytes(): boolean {
    return !this.#size.fitsIn(this.#owner.maxBytes() - this.held.bytes);
  }

  /** Whether it publishes to the subject, to pull or to ack. */
  uses(subject: string): boolean {
    const ours = `.${this.#host.settings.stream}.${this.durable}.`;
    return subject === this.#loop.subject ||
      (subject.startsWith("$JS.ACK.") && subject.includes(ours));
  }

  /** How many messages would fill the window. */
  room(): number {
    const { size, emptied, released } = this.held;
    const inPlay = size - Math.min(this.deferred + emptied.size, MAX_WAITING);
    return this.#prefetch.wanted(inPlay, released, this.#size.roundTripMs);
  }

  /**
   * Asks for messages, if the owner wants any and there is room for them. Jobs end in bursts, so it
   * waits a microtask: a request from amid one would replace only some, and hold up the next
   * request.
   */
  pull(): void {
    if (this.#loop.open || this.#isAboutToPull || this.#owner.wanted() <= 0) return;
    this.#isAboutToPull = true;
    queueMicrotask(() => {
      this.#isAboutToPull = false;
      this.#loop.pull();
    });
  }

  /** Leaves a failed message to the server, which delivers it again after `delayMs`. */
  retry(delivery: Delivery, delayMs: number): void {
    this.#failedAgain ||= delivery.msg.redelivered;
    delivery.retry(delayMs);
  }

  /**
   * Takes back the open request; with `patient`, a brief one is left to end. See
   * `PullLoop.withdraw`.
   */
  async withdraw(patient: boolean): Promise<void> {
    const isBrief = (this.#loop.open?.expiresMs ?? 0) <= BRIEF_MS;
    await this.#loop.withdraw(patient && isBrief && isUp(this.#host.nc));
    this.monitor.forgetPullFailure();
    this.pull();
  }

  /** The new server may still have the open request, or may not. */
  reconnected(): void {
    this.#size.reconnected();
    this.withdraw(false);
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#loop.close();
    this.monitor.forgetPullFailure();
  }

  #nextRequest(): PullRequest | undefined {
    const { config, isLookingUp } = this.monitor;
    const wanted = isLookingUp ? 0 : this.#owner.wanted();
    // A request that is made while the connection is down would be served beside the next one.
    if (wanted <= 0 || !isUp(this.#host.nc)) return;
    const free = this.#owner.maxBytes() - this.held.bytes;
    const allowed = Math.min(free, config.max_bytes || Infinity);
    // Waiting helps only if it is what is held that leaves too few bytes.
    if (!this.#size.fitsIn(allowed) && allowed === free && !this.#owner.mayExceed()) return;
    return this.#size.request(wanted, allowed, config);
  }

  #receive(msg: StoredMsg): void {
    const { held, monitor } = this;
    monitor.received(msg.info);
    if (held.showsNewStream(msg)) {
      this.#owner.startOver?.();
      held.drop(held.values());
    }
    this.#owner.saw?.(msg);
    const delivery = held.add(msg);
    // An in-progress ack came too late, perhaps because `ack_wait` was lowered.
    if (delivery === "already held") monitor.refresh().catch(() => {});
    if (typeof delivery === "string") return;
    delivery.missedDeadlines = monitor.missedDeadlines;
    this.#owner.deliver(delivery);
  }

  #planCheck(): void {
    const { config, ackWaitMs } = this.monitor;
    const inactiveMs = (config.inactive_threshold || Infinity) / 1e6;
    this.#timer = setTimeout(() => {
      this.#planCheck();
      this.#check();
    }, Math.min(CHECK_MS, ackWaitMs / 4, inactiveMs / 4));
  }

  /** The in-progress acks go first, so that a reply to the monitor shows that they have arrived. */
  #check(): void {
    const { held, monitor } = this;
    const holdsForLong = held.extendDeadlines(monitor.ackWaitMs, this.#owner.extendDeadline);
    // Bytes that another consumer's request had taken may be free by now.
    this.pull();
    if (monitor.config.inactive_threshold && !monitor.isLookingUp) this.#loop.ping();
    monitor.check(holdsForLong);
    if (isUp(this.#host.nc)) held.dropRemoved();
    monitor.reportStall({
      failedAgain: this.#failedAgain,
      isFreeForMore: this.#host.isFreeForMore(),
      held: held.size,
      someWait: this.deferred > 0 || held.values().some(({ notBefore }) => notBefore > 0),
      isOutOfBytes: this.isShortOfBytes && !this.#owner.mayExceed(),
    });
    this.#failedAgain = false;
  }
}
