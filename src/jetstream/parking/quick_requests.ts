import type { Msg } from "../../core/client_types.ts";
import { type Deadline, Deadlines } from "../../internal/async/deadlines.ts";
import type { Connection } from "../../internal/connection.ts";
import { ReplyInbox } from "../reply_inbox.ts";

/** A request that waits for its reply. */
class OpenRequest {
  id = 0;
  deadline: Deadline | undefined;
  readonly resolve: (reply?: Msg) => void;

  constructor(resolve: (reply?: Msg) => void) {
    this.resolve = resolve;
  }
}

/**
 * Requests that share one inbox and one timer. `nc.request` was a third of what a draining worker
 * spent; see `bench/parking.ts`.
 */
export class QuickRequests {
  readonly #nc: Connection;
  readonly #inbox: ReplyInbox<OpenRequest>;
  readonly #deadlines = new Deadlines({ skipsBlockedTime: true });
  #isClosed = false;

  constructor(nc: Connection) {
    this.#nc = nc;
    this.#inbox = new ReplyInbox(nc, (request, reply) => {
      this.#end(request, reply.headers?.code ? undefined : reply);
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
    this.#inbox.close();
    for (const request of this.#inbox.values()) this.#end(request);
  }

  #send(subject: string, payload: string, timeoutMs: number): Promise<Msg | undefined> {
    return new Promise((resolve) => {
      const request = new OpenRequest(resolve);
      this.#inbox.add(request);
      try {
        this.#nc.publish(subject, payload, { reply: this.#inbox.subjectFor(request) });
      } catch (error) {
        this.#inbox.delete(request);
        throw error;
      }
      const endsAt = performance.now() + timeoutMs;
      request.deadline = this.#deadlines.add(endsAt, () => this.#end(request));
    });
  }

  #end(request: OpenRequest, reply?: Msg): void {
    this.#inbox.delete(request);
    this.#deadlines.cancel(request.deadline!);
    request.resolve(reply);
  }
}
