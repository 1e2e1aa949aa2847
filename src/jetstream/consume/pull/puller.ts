import type * as js from "@nats-io/jetstream";
import type { Msg } from "../../../core/client_types.ts";
import { Condition } from "../../../internal/async/condition.ts";
import type { Connection, Subscription } from "../../../internal/connection.ts";
import { inboxOf, isUp } from "../../../internal/watch.ts";
import { PullSize } from "./pull_size.ts";
import { fitBuffer, StoredMsg } from "../../stored_msg.ts";

/**
 * - `idle`: no request is open.
 * - `open`: one is, and messages may be on their way.
 * - `checking`: the last request was refused or lost, and the consumer is being looked up.
 * - `closed`: for good.
 */
type PullerState = "idle" | "open" | "checking" | "closed";

/** While messages flow, a request is brief, so that a stop can wait for its end. */
const BRIEF_MS = 400;
const LONG_MS = 2000;
/** Messages count as flowing for this long after the last. */
const FLOWING_MS = 10_000;
/** A request that has brought nothing for this long is not about to. */
const QUIET_MS = 50;
/** How long after its expiry a request that the server has not ended counts as lost. */
const LOST_AFTER_MS = 1000;
const REST_MS = 250;
/** A cluster that is electing a leader may deny, for a moment, a consumer that it has. */
const DENIALS_TO_BELIEVE = 5;

/**
 * Pulls from a consumer, with one request open at a time, so that it knows what is on its way. It is
 * the protocol's half of `PullConsumer`, which says how much to pull and holds what comes.
 */
export abstract class Puller {
  /** The consumer's config, as last seen. */
  abstract config: js.ConsumerConfig;
  /** Since when, and why, the server has answered no request as it should. */
  protected trouble: { since: number; reason: string } | undefined;
  /** The least time from a request to its first message, while the server had messages waiting. */
  protected roundTripMs = 0;
  protected readonly nc: Connection;
  protected readonly pullSubject: string;

  readonly #size: PullSize;
  #state: PullerState = "idle";
  #inbox = "";
  #subscription: Subscription | undefined;
  #request = { number: 0, sentAt: 0, batch: 0, bytes: 0, room: 0, received: 0, brief: true };
  #flowingUntil = performance.now() + FLOWING_MS;
  #denials = 0;
  #hadBacklog = false;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #withdrawal: Promise<void> | undefined;
  readonly #stateChanged = new Condition();

  constructor(nc: Connection, pullSubject: string) {
    this.nc = nc;
    this.pullSubject = pullSubject;
    this.#size = new PullSize(nc);
  }

  /** How many messages to ask for now; 0 for none. */
  protected abstract wanted(): number;
  /** How many more bytes may be held. */
  protected abstract freeBytes(): number;
  /** Whether one message of any size may come, since so little is held. */
  protected abstract takesAnySize(): boolean;
  protected abstract receive(msg: StoredMsg): void;
  /** Reads the config anew. Resolves to whether the consumer exists; rejects if nobody answers. */
  protected abstract refresh(): Promise<boolean>;
  protected abstract fail(cause: Error): void;

  /** Whether the next message is taken not to fit in the bytes that are free. */
  get isShortOfBytes(): boolean {
    return !this.#size.fitsIn(this.freeBytes());
  }

  /** How many bytes the open request may still bring. */
  protected get expectedBytes(): number {
    return this.#state === "open" ? Math.max(0, this.#request.room) : 0;
  }

  /** idle → open, if anything is wanted and there is room for it. */
  pull(): void {
    if (this.#state !== "idle" || this.#withdrawal) return;
    const { config } = this;
    const wanted = Math.min(this.wanted(), config.max_batch || Infinity);
    // A request that is made while the connection is down would be served beside the next one.
    if (wanted <= 0 || !isUp(this.nc) || this.nc.isClosed() || this.nc.isDraining()) return;
    const free = this.freeBytes();
    const allowed = Math.min(free, config.max_bytes || Infinity);
    // Waiting helps only if it is what is held that leaves too few bytes.
    if (!this.#size.fitsIn(allowed) && allowed === free && !this.takesAnySize()) return;
    const { batch, bytes } = this.#size.request(wanted, allowed, this.roundTripMs);

    const sentAt = performance.now();
    if (this.#request.received > 0) this.#flowingUntil = sentAt + FLOWING_MS;
    const brief = sentAt < this.#flowingUntil;
    const expires = Math.min((brief ? BRIEF_MS : LONG_MS) * 1e6, config.max_expires || Infinity);
    const number = this.#request.number + 1;
    // A request for one message of any size keeps all other consumers waiting, so one must be there.
    const isLargeNext = !this.#size.fitsIn(allowed) && (this.#size.isExact || this.#hadBacklog);
    const room = isLargeNext ? Infinity : allowed;
    this.#request = { number, sentAt, batch, bytes, room, received: 0, brief };
    this.#subscription ??= this.#subscribe();
    this.#become("open");
    const lostInMs = expires / 1e6 + LOST_AFTER_MS;
    this.#timer = setTimeout(() => this.#check("pulls get no answer"), lostInMs);
    const body = JSON.stringify({ batch, expires, max_bytes: bytes < Infinity ? bytes : 0 });
    this.nc.publish(this.pullSubject, body, { reply: `${this.#inbox}.${number}` });
  }

  /** The new server may be nearer or further. It may still have the open request, or may not. */
  reconnected(): void {
    this.roundTripMs = 0;
    this.#size.reconnected();
    this.withdraw(false);
  }

  /** idle → checking. The server has denied the consumer, and no request is open to find that out. */
  protected doubtConsumer(): void {
    if (this.#state === "idle") this.#check("the server does not know it");
  }

  /** Gives up the open request, and makes a new one. */
  #renew(): void {
    if (this.#state === "closed") return;
    this.#become("idle");
    this.pull();
  }

  /** Shows the server that the consumer is in use, with a request that expires before it is served. */
  protected ping(): void {
    if (this.#state !== "idle" || this.nc.isClosed() || this.nc.isDraining()) return;
    this.nc.publish(this.pullSubject, `{"batch":1,"expires":1}`, { reply: inboxOf(this.nc) });
  }

  /**
   * Ends the open request, and resolves when all that it brought has been delivered.
   *
   * A message that the server sends just as the inbox is unsubscribed is lost until `ack_wait`. So
   * this waits for the request to go quiet first, or with `patient` for a brief one to end.
   */
  withdraw(patient: boolean): Promise<void> {
    return this.#withdrawal ??= this.#waitOutRequest(patient).then(async () => {
      const subscription = this.#subscription;
      if (this.#state !== "closed") this.#become("idle");
      await subscription?.drain().catch(() => subscription.unsubscribe());
      this.#subscription = this.#withdrawal = this.trouble = undefined;
      this.pull();
    });
  }

  /** any → closed */
  close(): void {
    this.#become("closed");
    this.#subscription?.unsubscribe();
  }

  async #waitOutRequest(patient: boolean): Promise<void> {
    const request = this.#request;
    const toItsEnd = patient && request.brief && isUp(this.nc);
    let seen = performance.now() - request.sentAt < QUIET_MS ? -1 : 0;
    while (this.#state === "open" && (toItsEnd || request.received > seen)) {
      seen = request.received;
      await this.#stateChanged.wait(QUIET_MS);
    }
  }

  #subscribe(): Subscription {
    this.#inbox = inboxOf(this.nc);
    return this.nc.subscribe(`${this.#inbox}.*`, {
      callback: (error, msg) => {
        // A throw from here would break the client's read loop.
        try {
          if (error) throw error;
          if (msg.reply) this.#onMessage(new StoredMsg(this.nc, fitBuffer(msg)));
          else this.#onStatus(msg);
        } catch (cause) {
          this.fail(cause as Error);
        }
      },
    });
  }

  #onMessage(msg: StoredMsg): void {
    const request = this.#request;
    this.#denials = 0;
    this.#size.received(msg.bytes, request.received === 0);
    this.trouble = undefined;
    if (request.received++ === 0 && this.#hadBacklog) {
      this.roundTripMs = Math.min(this.roundTripMs || Infinity, performance.now() - request.sentAt);
    }
    this.#hadBacklog = msg.info.pending > 0;
    request.bytes -= msg.bytes;
    request.room -= msg.bytes;
    const isFilled = request.received >= request.batch || request.bytes === 0;
    if (this.#state === "open" && isFilled) this.#become("idle");
    this.receive(msg);
  }

  #onStatus(msg: Msg): void {
    if (this.#state !== "open" || msg.subject !== `${this.#inbox}.${this.#request.number}`) return;
    const { code = 0, description = "" } = msg.headers ?? {};
    const status = `${code} ${description.toLowerCase() || "no responders"}`;
    if (code === 408 || /batch completed|message size exceeds/.test(status)) {
      this.#onEnd(msg, status.includes("size exceeds"));
    } else if (code === 400 || /deleted|push based/.test(status)) {
      this.fail(new Error(`the server ended the pull: ${status}`));
    } else {
      this.#become("checking");
      this.#timer = setTimeout(() => this.#check(`pulls get ${status}`), REST_MS);
    }
  }

  /** The server has ended the request, and says how much of it is left over. */
  #onEnd({ headers }: Msg, outOfBytes: boolean): void {
    const request = this.#request;
    this.trouble = undefined;
    request.batch -= Number(headers?.get("Nats-Pending-Messages") || request.batch);
    // In a cluster, messages wait for their replication, so this status can overtake them.
    if (request.received < request.batch) return;
    if (outOfBytes) this.#size.ranOut(request.bytes);
    else if (request.room === Infinity) this.#size.forget();
    this.#renew();
  }

  /** open → checking → idle. The config may have changed, or the consumer may be gone. */
  async #check(reason: string): Promise<void> {
    this.#become("checking");
    this.trouble = { since: this.trouble?.since ?? performance.now(), reason };
    // On a link that is half open, more requests would pile up, and all be served at once in the end.
    const exists = await this.refresh().catch(() => this.nc.flush().catch(() => {}));
    if (this.#state !== "checking") return;
    this.#denials = exists === false ? this.#denials + 1 : 0;
    // While no request is wanted, none could show that the trouble is over.
    if (exists && this.wanted() <= 0) this.trouble = undefined;
    if (exists !== false) this.#renew();
    else if (this.#denials < DENIALS_TO_BELIEVE) {
      this.#timer = setTimeout(() => this.#check(reason), REST_MS * 2);
    } else this.fail(new Error("consumer deleted: the server does not know it"));
  }

  #become(state: PullerState): void {
    this.#state = state;
    clearTimeout(this.#timer);
    this.#stateChanged.notify();
  }
}
