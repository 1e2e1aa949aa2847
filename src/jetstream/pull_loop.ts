import type { Msg } from "../core/client_types.ts";
import { Condition } from "../internal/async/condition.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { inboxOf } from "../internal/watch.ts";
import { StoredMsg } from "./stored_msg.ts";

/** What to ask the server for. */
export interface PullRequest {
  batch: number;
  /** 0 for no limit. */
  maxBytes: number;
  /** 0 to take only the messages that are there already. */
  expiresMs: number;
  /** After this long, a request that has not ended is overdue. */
  overdueMs: number;
}

/** A request that was sent, and what it has brought so far. */
export interface SentRequest extends PullRequest {
  sentAt: number;
  received: number;
  receivedBytes: number;
}

/** How a request ended: it was filled, its time ran out, or the next message did not fit in it. */
export type PullEnd = "filled" | "expired" | "too large";

/** Says what a loop asks for, and hears what the server sends. */
export interface PullListener {
  /** The next request, or `undefined` if nothing is wanted now. */
  next(): PullRequest | undefined;
  message(msg: StoredMsg, request: SentRequest): void;
  ended(how: PullEnd, request: SentRequest): void;
  /** The server has refused the request. With `isFinal`, it would refuse every other too. */
  refused(status: string, isFinal: boolean): void;
  /** The request has not ended in time. It stays open, and this repeats, until it is given up. */
  overdue(request: SentRequest): void;
  /** The server says that it has sent more messages than have come. The loop waits for them. */
  missing?(): void;
  /** The connection may not subscribe to its inbox, or the listener has thrown. */
  fail(cause: Error): void;
}

/** A request that has brought nothing for this long is not about to. */
const QUIET_MS = 50;

/**
 * Speaks the pull protocol with one consumer, for `consume`, `follow` and the listing of dead
 * letters. One request is open at a time, so that it is always known what may be on its way.
 */
export class PullLoop {
  /** Where the requests go. */
  readonly subject: string;
  /** The request that the server is working on, if there is one. */
  open: SentRequest | undefined;
  readonly #nc: Connection;
  readonly #listener: PullListener;
  /** A message that comes after its request was given up is counted with the latest. */
  #latest: SentRequest | undefined;
  #requests = 0;
  #inbox = "";
  #subscription: Subscription | undefined;
  #timer: ReturnType<typeof setInterval> | undefined;
  #withdrawal: Promise<void> | undefined;
  #isClosed = false;
  readonly #requestEnded = new Condition();

  constructor(nc: Connection, subject: string, listener: PullListener) {
    this.subject = subject;
    this.#nc = nc;
    this.#listener = listener;
  }

  /** Whether it could send a request: none is open, and it is not closed. */
  get isIdle(): boolean {
    return !this.open && !this.#isClosed && !this.#nc.isClosed() && !this.#nc.isDraining();
  }

  /** Sends the listener's next request, unless one is open. */
  pull(): void {
    if (!this.isIdle || this.#withdrawal) return;
    const request = this.#listener.next();
    if (!request) return;
    const { batch, maxBytes, expiresMs, overdueMs } = request;
    const sent = { ...request, sentAt: performance.now(), received: 0, receivedBytes: 0 };
    this.#subscription ??= this.#subscribe();
    this.open = this.#latest = sent;
    this.#timer = setInterval(() => this.#listener.overdue(sent), overdueMs);
    const wait = expiresMs > 0 ? { expires: Math.round(expiresMs * 1e6) } : { no_wait: true };
    const body = JSON.stringify({ batch, max_bytes: maxBytes, ...wait });
    this.#nc.publish(this.subject, body, { reply: `${this.#inbox}.${++this.#requests}` });
  }

  /** Shows the server that the consumer is in use, with a request that expires before it is served. */
  ping(): void {
    if (!this.isIdle) return;
    this.#nc.publish(this.subject, `{"batch":1,"expires":1}`, { reply: inboxOf(this.#nc) });
  }

  /** Stops waiting for the open request. Messages that it still brings are passed on. */
  giveUp(): void {
    this.open = undefined;
    clearInterval(this.#timer);
    this.#requestEnded.notify();
  }

  /**
   * Takes back the open request, and resolves when all that it brought has been passed on.
   *
   * A message that the server sends just as the inbox is unsubscribed is lost until `ack_wait`. So
   * this first waits for the request to go quiet, or with `toItsEnd` for the server to end it.
   */
  withdraw(toItsEnd: boolean): Promise<void> {
    return this.#withdrawal ??= this.#waitOutRequest(toItsEnd).then(async () => {
      const subscription = this.#subscription;
      this.giveUp();
      await subscription?.drain().catch(() => subscription.unsubscribe());
      this.#subscription = this.#withdrawal = undefined;
    });
  }

  /** The listener hears nothing after this. */
  close(): void {
    this.#isClosed = true;
    this.giveUp();
    this.#subscription?.unsubscribe();
  }

  async #waitOutRequest(toItsEnd: boolean): Promise<void> {
    let seen = this.open && performance.now() - this.open.sentAt < QUIET_MS ? -1 : 0;
    while (this.open && (toItsEnd || this.open.received > seen)) {
      seen = this.open.received;
      await this.#requestEnded.wait(QUIET_MS);
    }
  }

  #subscribe(): Subscription {
    this.#inbox = inboxOf(this.#nc);
    return this.#nc.subscribe(`${this.#inbox}.*`, {
      callback: (error, msg) => {
        // A throw from here would break the client's read loop.
        try {
          if (error) throw error;
          if (msg.reply) this.#onMessage(new StoredMsg(this.#nc, msg));
          else this.#onStatus(msg);
        } catch (cause) {
          this.#listener.fail(cause as Error);
        }
      },
    });
  }

  #onMessage(msg: StoredMsg): void {
    const request = this.#latest!;
    request.received++;
    request.receivedBytes += msg.bytes;
    this.#listener.message(msg, request);
    const isFilled = request.received >= request.batch ||
      request.receivedBytes === request.maxBytes;
    if (isFilled && request === this.open) this.#end("filled", request);
  }

  #onStatus({ subject, headers }: Msg): void {
    const request = this.open;
    if (!request || subject !== `${this.#inbox}.${this.#requests}`) return;
    const { code = 0, description = "" } = headers ?? {};
    const status = `${code} ${description.toLowerCase() || "no responders"}`;
    const isTooLarge = status.includes("size exceeds");
    if (code !== 408 && !isTooLarge && !status.includes("batch completed")) {
      this.giveUp();
      return this.#listener.refused(status, code === 400 || /deleted|push based/.test(status));
    }
    request.batch -= Number(headers?.get("Nats-Pending-Messages") || request.batch);
    // In a cluster, messages wait for their replication, so this status can overtake them.
    if (request.received < request.batch) this.#listener.missing?.();
    else this.#end(isTooLarge ? "too large" : "expired", request);
  }

  #end(how: PullEnd, request: SentRequest): void {
    this.giveUp();
    this.#listener.ended(how, request);
    this.pull();
  }
}
