import type * as js from "@nats-io/jetstream";
import type { Bucket, Connection } from "../../internal/connection.ts";
import { requireMethods, requireOptions, requireThat } from "../../internal/options.ts";
import { show } from "../../internal/text/show.ts";
import { readAckSubject } from "../stored_msg.ts";
import { HistoryStore, MAX_KEY_LENGTH, type StoredHistory } from "../consume/history_store.ts";
import { ifFound, type JetStreamOptions, managerOf, requireStream } from "../manager.ts";
import { setupError } from "../setup_error.ts";
import { readPlace } from "./check.ts";
import { keyToken, prefixOf, UnknownFormat } from "./parked_message.ts";
import { ParkingStream } from "./parking_stream.ts";

/** Options for {@linkcode waitingKeys}. */
export interface WaitingKeysOptions {
  /** The stream that is consumed. */
  stream: string;
  /** The consumer's `durable_name` as it is given to `consume`, with no partition's number. */
  consumer: string;
  /** The bucket of `ordered`. */
  store: Bucket;
  /** Lists only this key. */
  key?: string | undefined;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions | undefined;
}

/** A key whose first message waits for its next attempt, or is parked. */
export interface WaitingKey {
  /** The result of the `key` option, or `undefined` for a message that has none. */
  readonly key: string | undefined;
  /** Its partition, or 0 without `partitions`. */
  readonly partition: number;
  /** Whether its messages are in the parking stream. */
  readonly parked: boolean;
  /** The stream sequence of its first message. */
  readonly sequence: number;
  /** How many of its messages are parked or held by a worker, with the first. */
  readonly backlog: number;
  /** How many attempts its first message has spent. */
  readonly attempts: number;
  /** When its first message began to wait or, if that is not recorded, when it was stored. */
  readonly since: Date;
  /** When that message is due. It is `undefined` for a parked key that is draining. */
  readonly nextAttempt: Date | undefined;
  /** The text of that message's last error. */
  readonly error: string | undefined;
  /** Ends the wait. The key's owner, in whichever process, runs it within about a second. */
  retryNow(): Promise<void>;
}

/** What is known of a key beside the history of its first message. */
type Facts = Pick<WaitingKey, "key" | "partition" | "parked" | "sequence" | "backlog"> & {
  storedAt: number;
  error?: string;
};

const READS_AT_ONCE = 32;

/**
 * Lists the keys of an `ordered` consumer that are parked, or have a wait of more than about 5 s,
 * in no order. It works from any process, and changes nothing.
 *
 * @throws If the stream or the consumer does not exist.
 *
 * @example
 * ```ts
 * import { type Bucket, type Connection, waitingKeys } from "@msgpipe/msgpipe/jetstream";
 *
 * async function retryAll(nc: Connection, store: Bucket) {
 *   for await (const waiting of waitingKeys(nc, { stream: "HOOKS", consumer: "sender", store })) {
 *     console.log(waiting.key, waiting.backlog, waiting.error);
 *     await waiting.retryNow();
 *   }
 * }
 * ```
 */
export function waitingKeys(
  nc: Connection,
  options: WaitingKeysOptions,
): AsyncIterable<WaitingKey> {
  requireMethods("waitingKeys: nc", nc, "request");
  requireOptions("waitingKeys", options, ["stream", "consumer", "store", "key", "jetstream"]);
  const { consumer, store, key } = options;
  const isName = typeof consumer === "string" && consumer !== "";
  requireThat(isName, "waitingKeys: consumer", "a durable's name", consumer);
  requireMethods("waitingKeys: store", store, "get", "create", "update", "put");
  requireThat(key === undefined || typeof key === "string", "waitingKeys: key", "text", key);
  return { [Symbol.asyncIterator]: () => list(nc, options) };
}

async function* list(nc: Connection, options: WaitingKeysOptions): AsyncGenerator<WaitingKey> {
  const { stream, consumer, store } = options;
  const manager = await managerOf(nc, options.jetstream);
  await requireConsumer(manager, options);
  const histories = new HistoryStore(store, stream, consumer);
  const records = new Map<number, StoredHistory>();
  for await (const record of histories.list()) if (record.wait) records.set(record.seq, record);

  function describe({ storedAt, ...facts }: Facts): WaitingKey {
    const record = records.get(facts.sequence);
    records.delete(facts.sequence);
    const { failures = 0, wait } = record?.storedAt === storedAt ? record : {};
    return {
      ...facts,
      attempts: failures,
      since: new Date(wait?.since ?? storedAt / 1e6),
      nextAttempt: wait && new Date(record!.retryNow ? Date.now() : wait.dueAt),
      error: facts.error ?? wait?.error,
      retryNow: async () => void await histories.requestRetry(facts.sequence),
    };
  }

  for await (const facts of parkedKeys(nc, options)) yield describe(facts);
  for await (const facts of heldKeys(manager, options, records.values())) yield describe(facts);
}

async function requireConsumer(
  manager: js.JetStreamManager,
  { stream, consumer }: WaitingKeysOptions,
): Promise<void> {
  await requireStream("waitingKeys", manager, stream);
  for (const name of [`${consumer}-0`, consumer]) {
    if (await ifFound(manager.consumers.info(stream, name))) return;
  }
  const text = `waitingKeys: stream ${show(stream)} has no consumer ${show(consumer)}`;
  throw setupError("CONSUMER_NOT_FOUND", text);
}

async function* parkedKeys(
  nc: Connection,
  { stream, consumer, store, key, jetstream }: WaitingKeysOptions,
): AsyncGenerator<Facts> {
  const place = await readPlace(store, stream, consumer);
  const manager = await managerOf(nc, jetstream);
  // The stream may have been deleted since `park` was last used.
  if (!place || !await ifFound(manager.streams.info(place.stream))) return;
  const parking = new ParkingStream(nc, place.stream, jetstream);
  const prefix = prefixOf(place.park, stream, consumer);

  async function factsOf([subject, backlog]: [string, number]): Promise<Facts[]> {
    const known = { partition: Number(subject.split(".").at(-2)), parked: true, backlog };
    const first = await parking.next(subject).catch((error) => {
      if (error instanceof UnknownFormat) return error;
      throw error;
    });
    if (!first) return [];
    if (first instanceof UnknownFormat) {
      const error = `on ${subject}, ${first.message}`;
      return [{ ...known, key, sequence: 0, storedAt: Date.now() * 1e6, error }];
    }
    const { streamSequence: sequence, timestampNanos: storedAt } = readAckSubject(
      first.envelope.ack,
    );
    return [{ ...known, key: first.envelope.key, sequence, storedAt }];
  }

  for await (
    const page of parking.counts(`${prefix}.*.${key === undefined ? "*" : keyToken(key)}`)
  ) {
    for (let at = 0; at < page.length; at += READS_AT_ONCE) {
      yield* (await Promise.all(page.slice(at, at + READS_AT_ONCE).map(factsOf))).flat();
    }
  }
}

/** A crash can leave a record behind, so one counts only while its message is unacked. */
async function* heldKeys(
  manager: js.JetStreamManager,
  options: WaitingKeysOptions,
  records: Iterable<StoredHistory>,
): AsyncGenerator<Facts> {
  const ackFloors = new Map<string, number>();
  for (const { key, consumer, seq, storedAt, backlog = 1, parked } of records) {
    const isOtherKey = options.key !== undefined && key !== options.key.slice(0, MAX_KEY_LENGTH);
    if (parked || isOtherKey) continue;
    if (!ackFloors.has(consumer)) {
      const info = await ifFound(manager.consumers.info(options.stream, consumer));
      ackFloors.set(consumer, info?.ack_floor.stream_seq ?? Infinity);
    }
    if (seq <= ackFloors.get(consumer)!) continue;
    const partition = Number(consumer.slice(options.consumer.length + 1));
    yield { key, partition, parked: false, sequence: seq, backlog, storedAt };
  }
}
