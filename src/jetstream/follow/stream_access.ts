import type * as js from "@nats-io/jetstream";
import type { Scope } from "../../core/scope.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import type { Connection } from "../../internal/connection.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { type JetStreamOptions, pullSubjectOf, requireStream } from "../manager.ts";
import { setupError } from "../setup_error.ts";
import { canListKeys, type From, Position, readsKeys, startAt } from "./position.ts";
import { isTransient, TemporaryConsumer } from "./temporary_consumer.ts";

/** What to read. */
interface Selection {
  stream: string;
  subject?: string;
  from?: From;
  jetstream?: JetStreamOptions;
}

/** Makes a consumer only to see where it would start, and how many messages it has. */
type Probe = (start: Partial<js.ConsumerConfig>) => Promise<js.ConsumerInfo>;

/** The server counts nanoseconds in 64 bits, which end in the year 2262. */
const LATEST_MS = 9e12;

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

/**
 * The sequence to read from. A consumer that starts at a sequence is right on every server, whatever
 * has been deleted. The other deliver policies are not, so they are only asked for advice. For a
 * `Date` it may be too early, and the position skips by time. `lastOnLeader` is 0 if it is not known.
 */
async function firstSequence(
  from: From,
  stream: js.StreamInfo,
  lastOnLeader: number,
  probe: Probe,
): Promise<number> {
  const { messages, last_seq } = stream.state;
  if (typeof from === "number") return from;
  if (from === "new" || messages === 0) return last_seq + 1;
  if (from === "start" || from === "lastPerSubject") return 1;
  const found = from === "last"
    ? lastOnLeader || await sequenceOfLast(stream.state, probe)
    : await sequenceAtTime(from, stream, probe);
  // The stream may have grown since it was described.
  return Math.min(found, last_seq + 1);
}

async function sequenceOfLast(state: js.StreamState, probe: Probe): Promise<number> {
  const { num_pending, delivered } = await probe({ deliver_policy: "last" });
  if (num_pending > 0 && delivered.stream_seq > 0) return delivered.stream_seq + 1;

  // The server finds nothing when the newest message has been deleted, so search for it.
  const hasAnyFrom = async (sequence: number) => (await probe(startAt(sequence))).num_pending > 0;
  let [low, high] = [state.first_seq, state.last_seq];
  if (!await hasAnyFrom(low)) return low;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (await hasAnyFrom(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

async function sequenceAtTime(time: Date, stream: js.StreamInfo, probe: Probe): Promise<number> {
  const { messages, first_seq, last_seq } = stream.state;
  // Asked for a time in a memory stream with gaps, nats-server 2.10 skips messages and 2.9 crashes.
  if (stream.config.storage === "memory" && messages <= last_seq - first_seq) return first_seq;

  const { delivered } = await probe({
    deliver_policy: "by_start_time",
    opt_start_time: new Date(Math.min(Math.max(time.getTime(), 0), LATEST_MS)).toISOString(),
  });
  return delivered.stream_seq + 1;
}
