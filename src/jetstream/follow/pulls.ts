import type { Msg } from "../../core/client_types.ts";
import {
  type Connection,
  publishUnlessClosing,
  type Subscription,
} from "../../internal/connection.ts";
import { inboxOf } from "../../internal/watch.ts";
import { fitBuffer, StoredMsg } from "../stored_msg.ts";

/** One pull request. With `bytes` 0 there is no limit on bytes. */
export interface PullRequest {
  batch: number;
  bytes: number;
  expiresMs: number;
}

/** How a request ended: it was filled, its time ran out, or the next message did not fit in it. */
export type PullEnd = "filled" | "expired" | "too large";

/** Hears what a consumer sends. */
export interface PullListener {
  message(msg: StoredMsg): void;
  ended(how: PullEnd, received: number): void;
  /** The server is late with its answer. `broken` follows, unless the link is only slow. */
  late(): void;
  /** The consumer is gone or a message was lost, so it is of no more use. */
  broken(cause: Error): void;
  /** The connection may not subscribe to its inbox. */
  denied(cause: Error): void;
}

/** How long after its expiry a request that the server has not ended is late. */
const LATE_AFTER_MS = 2000;

/**
 * Pulls from one consumer that takes no acks, a request at a time, and notices any lost message.
 * The client's ordered consumer cannot limit both messages and bytes, and replaces itself unasked.
 */
export class Pulls {
  /** Where the requests go. */
  readonly subject: string;
  readonly #nc: Connection;
  readonly #listener: PullListener;
  readonly #inbox: string;
  readonly #subscription: Subscription;
  #open: (PullRequest & { received: number; receivedBytes: number }) | undefined;
  #delivered = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(nc: Connection, subject: string, listener: PullListener) {
    this.subject = subject;
    this.#nc = nc;
    this.#listener = listener;
    this.#inbox = inboxOf(nc);
    this.#subscription = nc.subscribe(this.#inbox, {
      callback: (error, msg) => {
        if (error) listener.denied(error);
        else if (msg.reply) this.#onMessage(new StoredMsg(nc, fitBuffer(msg)));
        else this.#onStatus(msg);
      },
    });
  }

  /** Whether a request is open. */
  get isBusy(): boolean {
    return this.#open !== undefined;
  }

  request(request: PullRequest): void {
    const { batch, bytes, expiresMs } = request;
    this.#open = { batch, bytes, expiresMs, received: 0, receivedBytes: 0 };
    this.#timer = setTimeout(() => this.#onLate(), expiresMs + LATE_AFTER_MS);
    const body = JSON.stringify({ batch, max_bytes: bytes, expires: expiresMs * 1e6 });
    publishUnlessClosing(this.#nc, this.subject, body, { reply: this.#inbox });
  }

  /** The listener hears nothing after this. */
  close(): void {
    this.#open = undefined;
    clearTimeout(this.#timer);
    this.#subscription.unsubscribe();
  }

  #onMessage(msg: StoredMsg): void {
    const open = this.#open;
    if (!open) return;
    if (msg.info.deliverySequence !== ++this.#delivered) return this.#break("a message was lost");
    open.received++;
    open.receivedBytes += msg.bytes;
    this.#listener.message(msg);
    if (this.#open !== open) return;
    if (open.received === open.batch || open.receivedBytes === open.bytes) this.#end("filled");
  }

  #onStatus({ headers }: Msg): void {
    const open = this.#open;
    const status = `${headers?.code} ${headers?.description.toLowerCase() || "no responders"}`;
    // This one comes after the last message of a request, which has ended it already.
    if (!open || status.includes("batch completed")) return;
    const isTooLarge = status.includes("size exceeds");
    if (headers?.code !== 408 && !isTooLarge) return this.#break(`a pull got ${status}`);
    const unsent = Number(headers!.get("Nats-Pending-Messages") || open.batch);
    if (open.received < open.batch - unsent) this.#break("a message was lost");
    else this.#end(isTooLarge ? "too large" : "expired");
  }

  /** On a slow link the answer may be on its way. If so, it comes before that of a flush. */
  async #onLate(): Promise<void> {
    const open = this.#open;
    this.#listener.late();
    await this.#nc.flush().catch(() => {});
    if (this.#open === open) this.#break("a pull got no answer");
  }

  #end(how: PullEnd): void {
    const { received } = this.#open!;
    this.#open = undefined;
    clearTimeout(this.#timer);
    this.#listener.ended(how, received);
  }

  #break(reason: string): void {
    this.close();
    this.#listener.broken(new Error(`follow: ${reason}`));
  }
}
