import type { Msg } from "../../core/client_types.ts";
import { BusyMap } from "../../internal/async/busy_map.ts";
import { type Deadline, Deadlines } from "../../internal/async/deadlines.ts";
import type { Connection, Subscription } from "../../internal/connection.ts";
import { inboxOf } from "../../internal/watch.ts";

/**
 * Requests that share one inbox and one timer. `nc.request` makes a timer and two errors for each,
 * which was a third of what a draining worker spent; see `bench/parking.ts`.
 */
export class QuickRequests {
  readonly #nc: Connection;
  readonly #inbox: string;
  readonly #subscription: Subscription;
  readonly #pending = new BusyMap<number, { deadline: Deadline; resolve(reply?: Msg): void }>();
  readonly #deadlines = new Deadlines({ skipsBlockedTime: true });
  #serial = 0;
  #isClosed = false;

  constructor(nc: Connection) {
    this.#nc = nc;
    this.#inbox = `${inboxOf(nc)}.`;
    this.#subscription = nc.subscribe(`${this.#inbox}*`, {
      callback: (error, reply) => {
        if (error) return;
        const id = Number(reply.subject.slice(this.#inbox.length));
        this.#end(id, reply.headers?.code ? undefined : reply);
      },
    });
  }

  /** As `nc.request`. With no reply, it asks once more that way, whose errors name the cause. */
  async request(subject: string, payload: string, options: { timeout: number }): Promise<unknown> {
    const reply = this.#isClosed ? undefined : await this.#send(subject, payload, options.timeout);
    if (reply) return reply;
    if (this.#isClosed) throw new Error("the worker has closed");
    return this.#nc.request(subject, payload, options);
  }

  close(): void {
    this.#isClosed = true;
    this.#subscription.unsubscribe();
    for (const id of this.#pending.keys()) this.#end(id);
  }

  #send(subject: string, payload: string, timeoutMs: number): Promise<Msg | undefined> {
    return new Promise((resolve) => {
      const id = ++this.#serial;
      this.#nc.publish(subject, payload, { reply: this.#inbox + id });
      const deadline = this.#deadlines.add(performance.now() + timeoutMs, () => this.#end(id));
      this.#pending.set(id, { deadline, resolve });
    });
  }

  #end(id: number, reply?: Msg): void {
    const pending = this.#pending.get(id);
    if (!pending) return;
    this.#pending.delete(id);
    this.#deadlines.cancel(pending.deadline);
    pending.resolve(reply);
  }
}
