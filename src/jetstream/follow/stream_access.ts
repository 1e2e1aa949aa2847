import type * as js from "@nats-io/jetstream";
import type { Scope } from "../../core/scope.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import type { Connection } from "../../internal/connection.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { type JetStreamOptions, pullSubjectOf, requireStream } from "../manager.ts";
import { setupError } from "../setup_error.ts";
import { firstSequence, type From } from "./first_sequence.ts";
import { canListKeys, Position, readsKeys } from "./position.ts";
import { isTransient, TemporaryConsumer } from "./temporary_consumer.ts";

/** What to read. */
export interface Selection {
  stream: string;
  subject?: string;
  from?: From;
  jetstream?: JetStreamOptions;
}

/** A follower's requests to the JetStream API: it finds the position, and makes consumers there. */
export class StreamAccess {
  /** Known once the first `open` has got that far. */
  position: Position | undefined;
  /** The stream's config, as the last `open` found it. */
  config: js.StreamConfig | undefined;
  readonly #manager: js.JetStreamManager;
  readonly #selection: Selection;
  readonly #consumer: TemporaryConsumer;

  constructor(nc: Connection, manager: js.JetStreamManager, selection: Selection) {
    this.#manager = manager;
    this.#selection = selection;
    this.#consumer = new TemporaryConsumer(nc, manager.consumers, selection.stream);
  }

  /** Replaces the consumer by one at the position. An abort of the scope ends this at once. */
  async open(scope: Scope): Promise<js.ConsumerInfo> {
    await unlessAborted(scope, this.#consumer.delete());
    const { stream: name } = this.#selection;
    const stream = await unlessAborted(scope, requireStream("follow", this.#manager, name));
    const position = this.position ?? await this.#findPosition(scope, stream);
    const mismatch = position.mismatch(stream);
    if (mismatch) {
      throw setupError(
        "STREAM_NOT_FOUND",
        `follow: the stream ${show(name)} ${mismatch}; it was made anew or has lost messages, so ` +
          "follow it from its start",
      );
    }
    this.position = position;
    this.config = stream.config;
    const consumer = await this.#create(scope, stream, position.start);
    position.confirm(consumer);
    return consumer;
  }

  pullSubjectOf(consumer: string): string {
    return pullSubjectOf(this.#selection.jetstream, this.#selection.stream, consumer);
  }

  /** The subjects that the stream has messages of, among those that are read. */
  async keys(): Promise<string[]> {
    const { stream, subject = ">" } = this.#selection;
    const { state } = await this.#manager.streams.info(stream, { subjects_filter: subject });
    return Object.keys(state.subjects ?? {});
  }

  /** The sequence of the last message among those that are read. It is 0 for a user who may not ask. */
  async lastOnLeader(): Promise<number> {
    const { stream, subject = ">" } = this.#selection;
    try {
      return (await this.#manager.streams.getMessage(stream, { last_by_subj: subject }))?.seq ?? 0;
    } catch (error) {
      if (isTransient(error)) throw error;
      return 0;
    }
  }

  /** Deletes the consumer, now or when the connection is back. */
  close(): Promise<void> {
    return this.#consumer.close();
  }

  async #findPosition(scope: Scope, stream: js.StreamInfo): Promise<Position> {
    if (stream.config.retention === "workqueue") {
      throw setupError(
        "CONSUMER_UNUSABLE",
        `follow: ${show(stream.config.name)} is a work queue, where reading a message takes it ` +
          "from the workers; use consume, or follow a stream that it republishes to",
      );
    }
    const { from = "start" } = this.#selection;
    const listsKeys = readsKeys(from, stream) && canListKeys(stream);
    const keys = listsKeys ? await unlessAborted(scope, this.keys()) : undefined;
    const hasReplicas = stream.config.num_replicas > 1 && from !== "new";
    const last = hasReplicas ? await unlessAborted(scope, this.lastOnLeader()) : 0;
    const first = await firstSequence(from, stream, last, async (start) => {
      const probe = await this.#create(scope, stream, start);
      await unlessAborted(scope, this.#consumer.delete());
      return probe;
    });
    const position = new Position(from, stream, first, keys);
    position.lastOnLeader = last;
    return position;
  }

  async #create(
    scope: Scope,
    { config }: js.StreamInfo,
    start: Partial<js.ConsumerConfig>,
  ): Promise<js.ConsumerInfo> {
    if (scope.reason) throw scope.reason;
    const all = start.deliver_policy === "last_per_subject" ? ">" : undefined;
    const settings = { filter_subject: this.#selection.subject ?? all, ...start };
    try {
      return await unlessAborted(scope, this.#consumer.create(config, settings));
    } catch (cause) {
      if (isTransient(cause) || (cause as Error).name !== "JetStreamApiError") throw cause;
      const refusal = `the server refused a consumer of ${show(config.name)}: ${messageOf(cause)}`;
      throw setupError("CONSUMER_UNUSABLE", `follow: ${refusal}`, { cause });
    }
  }
}
