import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../internal/connection.ts";
import { requireMethods } from "../../internal/options.ts";
import { covers, requirePattern } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { ifFound, type JetStreamOptions, managerOf, requireStream } from "../manager.ts";
import { setupError } from "../setup_error.ts";
import { type Page, pagesOf, type Range } from "./pages.ts";
import { RedriveSender } from "./redriving/sender.ts";

/** Where the dead letters are. */
export interface Location {
  stream: string;
  deadLetter?: string | undefined;
  jetstream?: JetStreamOptions | undefined;
}

/** Up to this many messages, a consumer is not worth making. */
const FEW_MESSAGES = 100;
/** How many messages are asked for at once, where there is no consumer. */
const MAX_REQUESTS = 32;

/** A dead-letter stream, up to the last message that it had when it was opened. */
export class DeadLetterStore {
  readonly name: string;
  readonly sender: RedriveSender;
  readonly #owner: string;
  readonly #nc: Connection;
  readonly #manager: js.JetStreamManager;
  readonly #options: JetStreamOptions | undefined;
  readonly #info: js.StreamInfo;
  readonly #range: Range;

  /** `owner` is the caller's name, for errors. */
  static async open(owner: string, nc: Connection, location: Location): Promise<DeadLetterStore> {
    requireMethods(`${owner}: nc`, nc, "publish", "subscribe");
    const { stream, deadLetter = ">", jetstream } = location;
    requirePattern(`${owner}: deadLetter`, deadLetter);
    const manager = await managerOf(nc, jetstream);
    const info = await requireStream(owner, manager, stream);
    return new DeadLetterStore(owner, nc, manager, info, location);
  }

  private constructor(
    owner: string,
    nc: Connection,
    manager: js.JetStreamManager,
    info: js.StreamInfo,
    { stream, deadLetter: subject = ">", jetstream }: Location,
  ) {
    this.name = stream;
    this.sender = new RedriveSender(nc, jetstream, stream);
    this.#owner = owner;
    this.#nc = nc;
    this.#manager = manager;
    this.#options = jetstream;
    this.#info = info;
    const { first_seq, last_seq } = info.state;
    const leader = info.config.num_replicas > 1 ? info.cluster?.leader ?? "" : undefined;
    this.#range = { stream, subject, first: Math.max(1, first_seq), last: last_seq, leader };
  }

  /** Throws if nothing can be removed from the stream. */
  requireDeletes(): void {
    const { deny_delete, sealed } = this.#info.config;
    if (!deny_delete && !sealed) return;
    throw setupError(
      "DEAD_LETTER_STREAM_UNUSABLE",
      `${this.#owner}: stream ${
        show(this.name)
      } denies deletes, so its letters could not be removed`,
    );
  }

  /** The message with this sequence, if it is there. */
  async get(seq: number): Promise<js.StoredMsg | undefined> {
    return await ifFound(this.#manager.streams.getMessage(this.name, { seq })) ?? undefined;
  }

  /** Removes a message. The result is false if another run has removed it first. */
  remove(seq: number): Promise<boolean> {
    return this.#manager.streams.deleteMessage(this.name, seq, false).catch(async (error) => {
      if (await this.get(seq)) throw error;
      return false;
    });
  }

  /** The stream's messages in order, a page at a time. */
  async *pages(): AsyncGenerator<Page> {
    const { config, state } = this.#info;
    let next = this.#range.first;
    // In a work queue or an interest stream, a consumer would remove what it reads.
    if (config.retention === "limits" && state.messages > FEW_MESSAGES) {
      for await (const page of pagesOf(this.#nc, this.#manager, this.#options, this.#range)) {
        if (page.messages.length > 0) next = page.messages.at(-1)!.seq + 1;
        yield page;
      }
    }
    yield* this.#requestFrom(next);
  }

  /** Asks for the next message on the subject, and then for a run of those that follow it. */
  async *#requestFrom(seq: number): AsyncGenerator<Page> {
    const { subject, last } = this.#range;
    for (let width = 1; seq <= last;) {
      const readAt = performance.now();
      const query = { seq, next_by_subj: subject };
      const head = await ifFound(this.#manager.streams.getMessage(this.name, query));
      if (!head || head.seq > last) return;
      const length = Math.min(width, last - head.seq);
      const run = await Promise.all(Array.from({ length }, (_, i) => this.get(head.seq + 1 + i)));
      const found = run.flatMap((one) => one && covers(subject, one.subject) ? [one] : []);
      yield { messages: [head, ...found], readAt };
      seq = head.seq + length + 1;
      // Where the dead letters are far apart, most of a long run would be asked for in vain.
      width = found.length * 2 >= length ? Math.min(width * 2, MAX_REQUESTS) : 1;
    }
  }
}
