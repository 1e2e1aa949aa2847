import type * as js from "@nats-io/jetstream";
import type { Msg } from "../../core/client_types.ts";
import type { Connection, Subscription } from "../../internal/connection.ts";
import { inboxOf } from "../../run/watch.ts";
import { StoredMsg } from "./stored_msg.ts";

/** What a puller asks of its runner. */
export interface Demand {
  /** How many messages to ask for now; 0 for none. */
  wanted(): number;
  deliver(msg: StoredMsg): void;
  /** Whether the server still knows the consumer. Rejects if it cannot say. */
  exists(): Promise<boolean>;
  fail(cause: Error): void;
}

const EXPIRES_MS = 2000;
/** How long after its expiry a pull that the server has not ended counts as lost. */
const LOST_AFTER_MS = 1000;
const REST_MS = 250;
/** A cluster that is electing a leader may deny, for a moment, a consumer that it has. */
const DENIALS_TO_BELIEVE = 5;

/** Pulls from a consumer, with one request open at a time, so that it knows what is on its way. */
export class Puller {
  readonly #nc: Connection;
  readonly #subject: string;
  readonly #demand: Demand;
  readonly #inbox: string;
  readonly #sub: Subscription;
  readonly #maxBatch: number;
  readonly #expiresMs: number;
  #state: "idle" | "open" | "checking" | "halted" = "idle";
  #serial = 0;
  #owed = 0;
  #denials = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(nc: Connection, subject: string, config: js.ConsumerConfig, demand: Demand) {
    this.#nc = nc;
    this.#subject = subject;
    this.#demand = demand;
    this.#maxBatch = config.max_batch || Infinity;
    this.#expiresMs = Math.min(EXPIRES_MS, (config.max_expires || Infinity) / 1e6);
    this.#inbox = inboxOf(nc);
    this.#sub = nc.subscribe(`${this.#inbox}.*`, {
      callback: (error, msg) => {
        // A throw from here would break the client's read loop.
        try {
          if (error) throw error;
          this.#receive(msg);
        } catch (cause) {
          demand.fail(cause as Error);
        }
      },
    });
  }

  /** Asks for more, unless a request is open or nothing is wanted. */
  pull(): void {
    if (this.#state !== "idle") return;
    const batch = Math.min(this.#demand.wanted(), this.#maxBatch);
    if (batch === 0 || this.#nc.isClosed() || this.#nc.isDraining()) return;
    this.#owed = batch;
    this.#become("open", this.#expiresMs + LOST_AFTER_MS);
    this.#nc.publish(
      this.#subject,
      `{"batch":${batch},"expires":${Math.floor(this.#expiresMs * 1e6)}}`,
      {
        reply: `${this.#inbox}.${++this.#serial}`,
      },
    );
  }

  /** Gives up the open request, as after a reconnect, and makes a new one. */
  renew(): void {
    if (this.#state === "halted") return;
    this.#become("idle");
    this.pull();
  }

  /** Asks for no more. Resolves when what the server had already sent is delivered. */
  halt(): Promise<void> {
    this.#become("halted");
    return this.#sub.drain();
  }

  close(): void {
    this.#sub.unsubscribe();
  }

  #receive(msg: Msg): void {
    if (msg.reply) {
      this.#denials = 0;
      if (this.#state === "open" && --this.#owed === 0) this.#become("idle");
      return this.#demand.deliver(new StoredMsg(this.#nc, msg));
    }
    if (this.#state !== "open" || msg.subject !== `${this.#inbox}.${this.#serial}`) return;
    const { code = 0, description = "" } = msg.headers ?? {};
    if (code === 408) this.renew();
    else if (code === 400 || /deleted|push based/i.test(description)) {
      this.#demand.fail(
        new Error(`the server ended the pull: ${code} ${description.toLowerCase()}`),
      );
    } else this.#become("checking", REST_MS);
  }

  /** With `checkInMs`, it will then ask whether the consumer is still there. */
  #become(state: "idle" | "open" | "checking" | "halted", checkInMs?: number): void {
    this.#state = state;
    clearTimeout(this.#timer);
    if (checkInMs) this.#timer = setTimeout(() => this.#check(), checkInMs);
  }

  async #check(): Promise<void> {
    this.#become("checking");
    const exists = await this.#demand.exists().catch(() => undefined);
    if (this.#state !== "checking") return;
    this.#denials = exists === false ? this.#denials + 1 : 0;
    if (exists !== false) this.renew();
    else if (this.#denials < DENIALS_TO_BELIEVE) this.#become("checking", REST_MS * 2);
    else this.#demand.fail(new Error("consumer deleted: the server does not know it"));
  }
}
