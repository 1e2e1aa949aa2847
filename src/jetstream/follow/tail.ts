import { DeliverPolicy } from "@nats-io/jetstream";
import type * as js from "@nats-io/jetstream";
import { show } from "../../internal/text/show.ts";
import { requireStream } from "../manager.ts";
import { setupError } from "../setup/setup_error.ts";

/**
 * Where to start in a stream.
 * @internal
 */
export type From = "start" | "new" | "last" | "lastPerSubject" | number | Date;

/** How many messages the client asks for ahead of the pipeline. */
const PREFETCH = 50;
/** After two heartbeats that do not come, the consumer is replaced. */
const HEARTBEAT_MS = 5000;

/**
 * A reader's position in a stream, and the ordered consumer that reads from there.
 *
 * The client replaces an ordered consumer by itself, but then forgets any start that is not a
 * sequence, and it notices a lost message only when a later one comes. So at any sign of trouble
 * the consumer is ended here, and the owner opens another at the position.
 */
export class Tail {
  /** Whether all that the stream held at the start has been read. */
  pastHistory = false;

  readonly #manager: js.JetStreamManager;
  readonly #stream: string;
  readonly #subject: string | undefined;
  readonly #from: From;
  readonly #wentIdle: () => void;
  /** The lowest sequence that is still wanted; unknown until the first consumer exists. */
  #next: number | undefined;
  /** The stream's last sequence at the start. */
  #historyEnd = 0;
  #lastRead = 0;
  #current:
    | { name: string; consumer: js.Consumer; messages: js.ConsumerMessages; read: number }
    | undefined;

  /** `wentIdle` is called when `pastHistory` may have changed with no message to show for it. */
  constructor(
    manager: js.JetStreamManager,
    options: { stream: string; subject?: string; from?: From },
    wentIdle: () => void,
  ) {
    this.#manager = manager;
    this.#stream = options.stream;
    this.#subject = options.subject;
    this.#from = options.from ?? "start";
    this.#wentIdle = wentIdle;
  }

  /** Makes a consumer at the position. Its messages end when it has to be replaced. */
  async open(): Promise<AsyncIterable<js.JsMsg>> {
    const { state } = await requireStream("follow", this.#manager, this.#stream);
    if (state.last_seq < this.#lastRead) {
      throw setupError(
        "STREAM_NOT_FOUND",
        `follow: ${show(this.#stream)} now ends at ${state.last_seq}, but ${this.#lastRead} was ` +
          "read from it; it was made anew, so follow it anew",
      );
    }
    if (this.#next === undefined) this.#historyEnd = state.last_seq;
    const consumer = await this.#manager.jetstream().consumers.get(this.#stream, {
      ...this.#subject && { filter_subjects: this.#subject },
      ...this.#start(),
    });
    const { name, delivered, num_pending } = await consumer.info(true);
    this.#next ??= typeof this.#from === "number" ? this.#from : delivered.stream_seq + 1;
    if (num_pending === 0) this.pastHistory = true;

    const messages = await consumer.consume({
      max_messages: PREFETCH,
      idle_heartbeat: HEARTBEAT_MS,
    });
    this.#current = { name, consumer, messages, read: 0 };
    this.#watch(messages);
    return messages;
  }

  /** Moves past a message. Returns false for one that was read before. */
  advance({ info }: js.JsMsg): boolean {
    if (this.#current) this.#current.read = info.deliverySequence;
    if (info.pending === 0 || info.streamSequence >= this.#historyEnd) this.pastHistory = true;
    if (info.streamSequence < this.#next!) return false;
    this.#lastRead = info.streamSequence;
    this.#next = this.#lastRead + 1;
    return true;
  }

  /** Whether this is the subject at which its consumer is asked for messages. */
  pullsFrom(subject: string): boolean {
    return !!this.#current && subject.endsWith(`.MSG.NEXT.${this.#stream}.${this.#current.name}`);
  }

  /** Ends the messages, and asks the server to forget the consumer. If not, that expires. */
  close(): void {
    if (!this.#current) return;
    const { consumer, messages } = this.#current;
    this.#current = undefined;
    messages.stop();
    consumer.delete().catch(() => {});
  }

  #start(): Partial<js.OrderedConsumerOptions> {
    const from = this.#from;
    // A sequence would bring the older messages of each subject too. `advance` skips the repeats.
    if (from === "lastPerSubject" && !this.pastHistory) {
      return { deliver_policy: DeliverPolicy.LastPerSubject };
    }
    if (this.#next !== undefined) return { opt_start_seq: this.#next };
    if (from === "new") return { opt_start_seq: this.#historyEnd + 1 };
    if (from === "last") return { deliver_policy: DeliverPolicy.Last };
    if (from instanceof Date) return { opt_start_time: from.toISOString() };
    return { opt_start_seq: typeof from === "number" ? from : 1 };
  }

  async #watch(messages: js.ConsumerMessages): Promise<void> {
    for await (const status of messages.status()) {
      if (this.#current?.messages !== messages) return;
      if (status.type === "heartbeat") {
        // The server has nothing more to send. What it has sent is here by now, or is lost.
        if (status.lastConsumerSequence > messages.getReceived()) return this.close();
        if (status.lastConsumerSequence === this.#current.read) this.pastHistory = true;
        this.#wentIdle();
      } else if (!["next", "discard", "debug"].includes(status.type)) return this.close();
    }
  }
}
