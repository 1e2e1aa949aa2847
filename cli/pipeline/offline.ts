import type { Msg, Payload, PublishOptions } from "../../src/core/client_types.ts";
import type { Connection, Subscription } from "../../src/internal/connection.ts";
import { toBytes } from "../../src/internal/text/bytes.ts";
import { testMsg } from "../../src/testing/test_msg.ts";

/** What a step would have sent. */
export interface Send {
  step: "publish" | "request" | "persist";
  subject: string;
  bytes: number;
}

/** How many sends are remembered. A sample may be a file with a send for each of its rows. */
const MAX_SENDS = 200;

/** Stands in for a connection where there is no server. It notes each send, and makes none. */
export class OfflineConnection implements Connection {
  readonly sends: Send[] = [];
  sendCount = 0;
  readonly #replies: ReadonlyMap<string, string>;
  #confirm: ((error: null, msg: Msg) => void) | undefined;

  /** `replies` holds the answer to a request, by its subject. */
  constructor(replies: ReadonlyMap<string, string> = new Map()) {
    this.#replies = replies;
  }

  #note(step: Send["step"], subject: string, payload: Payload = ""): void {
    if (++this.sendCount <= MAX_SENDS) {
      this.sends.push({ step, subject, bytes: toBytes(payload).length });
    }
  }

  /** Only `persist` gives a reply subject, on which it waits for the stream's publish ack. */
  publish(subject: string, payload?: Payload, { reply }: PublishOptions = {}): void {
    this.#note(reply ? "persist" : "publish", subject, payload);
    if (!reply) return;
    const data = JSON.stringify({ stream: "offline", seq: this.sendCount });
    queueMicrotask(() => this.#confirm?.(null, testMsg({ subject: reply, data })));
  }

  request(subject: string, payload?: Payload): Promise<Msg> {
    this.#note("request", subject, payload);
    const data = this.#replies.get(subject);
    if (data !== undefined) return Promise.resolve(testMsg({ data }));
    return Promise.reject(new Error(`nothing is sent; give --reply ${subject}=TEXT`));
  }

  subscribe(_: string, { callback }: { callback(error: null, msg: Msg): void }): Subscription {
    this.#confirm = callback;
    return { drain: () => Promise.resolve(), unsubscribe() {} };
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }
  async *status(): AsyncGenerator<never> {}
  closed(): Promise<void> {
    return new Promise(() => {});
  }
  isClosed(): boolean {
    return false;
  }
  isDraining(): boolean {
    return false;
  }
}
