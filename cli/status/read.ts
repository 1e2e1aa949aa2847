/** Gathers what `status` shows. It changes nothing. */

import type * as js from "@nats-io/jetstream";
import type { Bucket, Connection } from "../../src/internal/connection.ts";
import { consumerKey, readEntry } from "../../src/jetstream/bucket_entry.ts";
import { ifFound, type JetStreamOptions, managerOf } from "../../src/jetstream/manager.ts";
import type { Membership } from "../../src/jetstream/ordered/membership.ts";
import { type WaitingKey, waitingKeys } from "../../src/jetstream/parking/waiting_keys.ts";
import { EXIT, Failure } from "../shared/failure.ts";

/** Which consumer to ask about. */
export interface Query {
  stream: string;
  consumer: string;
  /** The bucket of `ordered`, if the consumer has one. */
  store: Bucket | undefined;
  key: string | undefined;
  /** The most keys to keep. */
  limit: number;
  jetstream: JetStreamOptions;
}

/** One consumer on the server. Without `partitions`, there is only one. */
export interface PartitionStatus {
  partition: number;
  consumer: string;
  /** The id of the process that has its lease. */
  owner: string | null;
  /** Messages that the server has yet to deliver. */
  backlog: number;
  unacked: number;
  /** At this many unacked messages, the server delivers no more. */
  maxAckPending: number | null;
}

export interface Status {
  stream: string;
  consumer: string;
  ordered: boolean;
  partitions: PartitionStatus[];
  /** Of all waiting keys, also those beyond the limit. */
  totals: { keys: number; messages: number; parkedKeys: number; parkedMessages: number };
  /** Those that have waited longest, the longest first. */
  keys: WaitingKey[];
}

const REQUESTS_AT_ONCE = 32;

export async function readStatus(nc: Connection, query: Query): Promise<Status> {
  const { stream, consumer, store, key, limit, jetstream } = query;
  const manager = await managerOf(nc, jetstream);
  if (!await ifFound(manager.streams.info(stream))) {
    throw new Failure(EXIT.setup, `there is no stream ${stream}`);
  }
  const partitions = await readPartitions(manager, query);
  const waiting = store ? waitingKeys(nc, { stream, consumer, store, key, jetstream }) : [];
  return {
    stream,
    consumer,
    ordered: !!store,
    partitions,
    ...await longestWaiting(waiting, limit),
  };
}

async function readPartitions(
  manager: js.JetStreamManager,
  query: Query,
): Promise<PartitionStatus[]> {
  const { stream, consumer } = query;
  const { partitions: count, owners } = await readMembership(query);

  async function read(partition: number): Promise<PartitionStatus> {
    const name = count ? `${consumer}-${partition}` : consumer;
    const info = await ifFound(manager.consumers.info(stream, name));
    if (!info) {
      const hint = query.store ? "" : "; if it has partitions, give --ordered BUCKET";
      throw new Failure(EXIT.setup, `stream ${stream} has no consumer ${name}${hint}`);
    }
    const { max_ack_pending: most = -1 } = info.config;
    return {
      partition,
      consumer: name,
      owner: owners[partition],
      backlog: info.num_pending,
      unacked: info.num_ack_pending,
      maxAckPending: most > 0 ? most : null,
    };
  }

  const numbers = [...owners.keys()];
  const all: PartitionStatus[] = [];
  while (numbers.length > 0) {
    all.push(...await Promise.all(numbers.splice(0, REQUESTS_AT_ONCE).map(read)));
  }
  return all;
}

async function readMembership(
  { stream, consumer, store }: Query,
): Promise<Pick<Membership, "partitions" | "owners">> {
  if (!store) return { partitions: 0, owners: [null] };
  const { value } = await readEntry<Membership>(store, consumerKey(stream, consumer));
  if (value) return value;
  throw new Failure(
    EXIT.setup,
    `no ordered worker of consumer ${consumer} on stream ${stream} has used that bucket; ` +
      "give the consumer's name without a partition number, and the bucket of its ordered option",
  );
}

/** Counts all keys, and never holds more than twice `limit` of them. */
async function longestWaiting(
  all: AsyncIterable<WaitingKey> | WaitingKey[],
  limit: number,
): Promise<Pick<Status, "totals" | "keys">> {
  const totals = { keys: 0, messages: 0, parkedKeys: 0, parkedMessages: 0 };
  const keys: WaitingKey[] = [];
  const trim = () => keys.sort((a, b) => a.since.getTime() - b.since.getTime()).splice(limit);
  for await (const waiting of all) {
    totals.keys++;
    totals.messages += waiting.backlog;
    if (waiting.parked) {
      totals.parkedKeys++;
      totals.parkedMessages += waiting.backlog;
    }
    if (keys.push(waiting) >= 2 * limit) trim();
  }
  trim();
  return { totals, keys };
}
