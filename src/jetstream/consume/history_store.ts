/** The histories of one consumer's messages in a bucket. `docs/formats.md` has the format. */

import type { Bucket } from "../../internal/connection.ts";
import { isUnanswered } from "../../internal/nats_fault/nats_fault.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { consumerKey, readEntry, updateEntry } from "../bucket_entry.ts";
import type { StoredAttempts } from "./attempts.ts";

/** One message's record. */
export interface StoredHistory extends StoredAttempts {
  readonly seq: number;
  /** When the stream stored it, in Unix nanoseconds. A recreated stream reuses sequences. */
  readonly storedAt: number;
  /** The durable that delivered it. */
  readonly consumer: string;
  readonly key?: string | undefined;
  /** How many of its key's messages are held, with it. */
  readonly backlog?: number | undefined;
  /** Set by `requestRetry`: its wait is over, whatever `wait.dueAt` says. */
  readonly retryNow?: true | undefined;
  /** The message is acked on its consumer, and waits in the parking stream. */
  readonly parked?: true | undefined;
}

/** Given a message's record, if it has one, returns what it is to have. */
export type Change = (record: StoredHistory | undefined) => StoredHistory | undefined;

interface Page {
  messages: StoredHistory[];
}

/**
 * A fixed set of keys can be listed with plain reads, and leaves no delete markers behind.
 * Neighbours share a page, so that a stop writes few of them.
 */
export const PAGES = 256;
const NEIGHBOURS = 32;
const MAX_PAGE_BYTES = 262_144;
/** The share of a bucket's `max_bytes` that the pages may fill. In a full one, no lease is renewed. */
const BUCKET_SHARE = 0.25;
/** A write's headers count towards the bucket's largest value. */
const HEADER_BYTES = 128;
const PAGES_AT_ONCE = 16;
export const MAX_KEY_LENGTH = 512;

/** The client's bucket can tell its limits, where -1 means none. Another store need not. */
interface BucketWithLimits extends Bucket {
  status?(): Promise<{ max_bytes?: number; maxValueSize?: number; history?: number }>;
}

/** How large a page may be: with the records of crashes, and with any others. */
interface PageLimits {
  crashBytes: number;
  bytes: number;
}

export function pageOf(seq: number): number {
  return Math.floor(seq / NEIGHBOURS) % PAGES;
}

export class HistoryStore {
  readonly #bucket: BucketWithLimits;
  readonly #prefix: string;
  readonly #onFull: (() => void) | undefined;
  /** By page, its latest write, with the changes that it has gathered if it has yet to begin. */
  readonly #writes = new Map<number, { done: Promise<void>; changes?: [number, Change][] }>();
  #retryRevision: number | undefined;
  #limits: Promise<PageLimits> | undefined;

  /** `durable` is the name without a partition's number. `onFull` hears of records left out. */
  constructor(bucket: Bucket, stream: string, durable: string, onFull?: () => void) {
    this.#bucket = bucket;
    this.#prefix = `${consumerKey(stream, durable)}.history`;
    this.#onFull = onFull;
  }

  async readPage(page: number): Promise<StoredHistory[]> {
    const { value } = await readEntry<Page>(this.#bucket, `${this.#prefix}.${page}`);
    return value?.messages ?? [];
  }

  /** All records, in no order. */
  async *list(): AsyncGenerator<StoredHistory> {
    for (let first = 0; first < PAGES; first += PAGES_AT_ONCE) {
      const pages = Array.from({ length: PAGES_AT_ONCE }, (_, at) => this.readPage(first + at));
      yield* (await Promise.all(pages)).flat();
    }
  }

  /** Changes apply in the order of the calls. Those that wait for the same page share one write. */
  change(seq: number, change: Change): Promise<void> {
    const page = pageOf(seq);
    const latest = this.#writes.get(page);
    if (latest?.changes) {
      latest.changes.push([seq, change]);
      return latest.done;
    }
    const changes: [number, Change][] = [[seq, change]];
    const write: { done: Promise<void>; changes?: typeof changes } = {
      changes,
      done: Promise.allSettled([latest?.done]).then(() => {
        delete write.changes;
        return this.#write(page, changes);
      }),
    };
    this.#writes.set(page, write);
    return write.done;
  }

  remove(seq: number): Promise<void> {
    return this.change(seq, () => undefined);
  }

  /** Resolves when the changes made so far are stored, or have failed. */
  settled(): Promise<unknown> {
    return Promise.allSettled(Array.from(this.#writes.values(), ({ done }) => done));
  }

  /** Ends the message's wait, in whichever worker has it. Resolves to whether it was waiting. */
  async requestRetry(seq: number): Promise<boolean> {
    let isWaiting = false;
    await this.change(seq, (record) => {
      isWaiting = !!record?.wait;
      return record?.wait ? { ...record, retryNow: true } : record;
    });
    if (isWaiting) await this.#bucket.put(`${this.#prefix}.retry`, toBytes('{"v":1}'));
    return isWaiting;
  }

  /** The records that have `retryNow`, or none if no request was made since the last call. */
  async retryRequests(): Promise<StoredHistory[]> {
    const { revision } = await readEntry(this.#bucket, `${this.#prefix}.retry`);
    if (revision === this.#retryRevision) return [];
    const requests = [];
    for await (const record of this.list()) if (record.retryNow) requests.push(record);
    this.#retryRevision = revision;
    return requests;
  }

  async #write(page: number, changes: [number, Change][]): Promise<void> {
    const limits = await (this.#limits ??= this.#readLimits());
    return updateEntry<Page>(this.#bucket, `${this.#prefix}.${page}`, (stored) => {
      const records = new Map(stored?.messages.map((record) => [record.seq, record]));
      let hasChanged = false;
      for (const [seq, change] of changes) {
        const record = change(records.get(seq));
        hasChanged ||= record !== records.get(seq);
        if (record) records.set(seq, record);
        else records.delete(seq);
      }
      if (!hasChanged) return undefined;
      const messages = this.#within(limits, [...records.values()]);
      return messages.length > 0 || stored?.messages.length ? { messages } : undefined;
    });
  }

  /** A user who may not ask about the bucket goes without its limits. */
  async #readLimits(): Promise<PageLimits> {
    const status = await this.#bucket.status?.().catch((error) => {
      if (isUnanswered(error)) this.#limits = undefined;
    });
    const { max_bytes = -1, maxValueSize = -1, history = 1 } = status ?? {};
    const valueBytes = maxValueSize > 0 ? maxValueSize - HEADER_BYTES : Infinity;
    const shareBytes = max_bytes > 0 ? max_bytes * BUCKET_SHARE / history / PAGES : Infinity;
    const crashBytes = Math.min(MAX_PAGE_BYTES, valueBytes);
    return { crashBytes, bytes: Math.min(crashBytes, shareBytes) };
  }

  /** A full page keeps the records of crashes first, and then those of the oldest waits. */
  #within(limits: PageLimits, records: StoredHistory[]): StoredHistory[] {
    const bytesOf = (value: unknown) => toBytes(JSON.stringify(value)).length;
    if (bytesOf({ v: 1, messages: records }) <= limits.bytes) return records;
    const rankOf = ({ crashes, wait }: StoredHistory) =>
      crashes ? 0 : wait?.since ?? Number.MAX_SAFE_INTEGER;
    let bytes = bytesOf({ v: 1, messages: [] });
    const kept = records.sort((a, b) => rankOf(a) - rankOf(b)).filter((record) =>
      (bytes += bytesOf(record) + 1) <= (record.crashes ? limits.crashBytes : limits.bytes)
    );
    if (kept.length < records.length) this.#onFull?.();
    return kept;
  }
}

type BySequence = Record<number, number>;

/**
 * Reads the two entries that 0.2.0 keeps for a consumer under `key`, and returns a way to look
 * a message up in them. They are never written.
 */
export async function readOldRecords(
  bucket: Bucket,
  key: string,
): Promise<(seq: number, storedAt: number) => { uncounted: number; crashes: number | undefined }> {
  const [{ value: isolated }, { value: stops }] = await Promise.all([
    readEntry<{ runs: BySequence; storedAt?: BySequence }>(bucket, key),
    readEntry<{ handBacks: BySequence }>(bucket, `${key}.hand-backs`),
  ]);
  return (seq, storedAt) => ({
    uncounted: stops?.handBacks[seq] ?? 0,
    crashes: (isolated?.storedAt?.[seq] ?? storedAt) === storedAt ? isolated?.runs[seq] : undefined,
  });
}
