/**
 * Reads and writes the chunks of an object in the store's stream, in the layout that all NATS
 * clients share. The client's own calls fall short in three ways:
 *
 * - `get` leaves a consumer behind for five minutes, and a stream takes only so many;
 * - that consumer may be on a replica that lags, and then ends before the object does;
 * - `put` removes the chunks when the ack of their description is lost, although it is stored.
 */

import { nuid as ids } from "@nats-io/nats-core";
import type { MsgHdrs } from "../../core/client_types.ts";
import { toHeaders } from "../../internal/outgoing_headers.ts";
import { storeError } from "../../internal/store/store_error.ts";
import type { ObjectStore } from "./reference.ts";

/** The stored description of an object. */
export interface Description {
  bucket: string;
  nuid: string;
  size: number;
  chunks: number;
  digest: string;
  mtime: string;
  deleted: boolean;
  /** Its sequence in the stream, which follows those of its chunks. */
  revision: number;
  options?: { link?: object };
}

/** Waits for one call to the server. */
type Ask = <T>(call: Promise<T>) => Promise<T>;

type Chunk = { seq: number; data: Uint8Array };
type GetMessage = (stream: string, query: object) => Promise<Chunk | null>;

/** The private members of the client's store that are used here. */
interface ClientStore {
  name: string;
  jsm: {
    nc?: { info?: { max_payload: number } };
    direct: { getMessage: GetMessage };
    streams: {
      getMessage: GetMessage;
      purge(stream: string, options: { filter: string }): Promise<unknown>;
    };
    jetstream(): {
      publish(
        subject: string,
        data: Uint8Array | string,
        options?: { headers: MsgHdrs },
      ): Promise<{ seq: number }>;
    };
  };
}

/** The client's status of a store, asked with a `subjects_filter`. */
interface Status {
  ttl: number;
  streamInfo?: { state: { subjects?: Record<string, number> } };
}

const CHUNK_BYTES = 131_072; // 128 KiB
/** The calls that one step has under way for chunks. Each object gets at least one. */
const CHUNKS_AT_ONCE = 32;
const CHUNKS_A_RANGE = 4;
/** A direct get that has failed may be denied to this user, or not enabled for the stream. */
const NO_DIRECT_MS = 600_000;

export class Objects {
  readonly #jsm: ClientStore["jsm"];
  readonly #bucket: string;
  readonly #stream: string;
  #transfers = 0;
  /** Until when, by `performance.now()`, direct gets are not tried. */
  #noDirectUntil = 0;

  /** `undefined` for a store that is not the client's own, such as a user's wrapper. */
  static in(store: ObjectStore): Objects | undefined {
    const { jsm, name } = store as Partial<ClientStore>;
    const isWrapped = Object.hasOwn(store, "get") || Object.hasOwn(store, "putBlob");
    return jsm?.streams && name && !isWrapped ? new Objects({ jsm, name }) : undefined;
  }

  private constructor({ jsm, name }: ClientStore) {
    this.#jsm = jsm;
    this.#bucket = name;
    this.#stream = `OBJ_${name}`;
  }

  /**
   * The object's bytes. `filled` is less than its size if chunks are missing, and more if they are
   * too long.
   */
  async read(
    { nuid, size, chunks, revision }: Description,
    ask: Ask,
  ): Promise<{ data: Uint8Array; filled: number }> {
    const next_by_subj = this.#subjectOf(nuid);
    const next = (seq: number) => ask(this.#get({ seq, next_by_subj }));
    // Once all is read, to ask for more would cost a round trip to a replica and one to the leader.
    let unread = size;
    async function between(seq: number, end: number): Promise<Chunk[]> {
      const found = [];
      while (seq < end && unread > 0) {
        const chunk = await next(seq);
        if (!chunk || chunk.seq >= end) break;
        found.push(chunk);
        unread -= chunk.data.length;
        seq = chunk.seq + 1;
      }
      return found;
    }
    const whole = { data: new Uint8Array(size), filled: 0 };
    function append({ data }: Chunk): void {
      if (whole.filled + data.length <= size) whole.data.set(data, whole.filled);
      whole.filled += data.length;
    }

    const first = chunks > 0 && await next(1);
    if (!first) return whole;
    append(first);
    unread -= first.data.length;
    // Ranges of sequences are searched side by side. Where other objects' chunks lie in between,
    // each search asks for one chunk too many, so it is made wide enough for several.
    const spread = Math.ceil((revision - first.seq) / chunks);
    const width = spread > 1 ? spread * CHUNKS_A_RANGE : 1;
    const searches: Promise<Chunk[]>[] = [];
    await this.#transferring(async () => {
      for (
        let seq = first.seq + 1;
        whole.filled < size && (seq < revision || searches.length > 0);
      ) {
        for (; seq < revision && searches.length < this.#share; seq += width) {
          searches.push(between(seq, Math.min(seq + width, revision)));
          searches.at(-1)!.catch(() => {});
        }
        (await searches.shift()!).forEach(append);
      }
    });
    return whole;
  }

  /** Stores the chunks and then their description, which replaces `old`. */
  async write(name: string, data: Uint8Array, old: Description | null): Promise<void> {
    const nuid = ids.next();
    const stream = this.#jsm.jetstream();
    const chunkBytes = Math.min(CHUNK_BYTES, this.#jsm.nc?.info?.max_payload ?? CHUNK_BYTES);
    const chunks = Math.ceil(data.length / chunkBytes);
    let isDescribed = false;
    try {
      const sequences: number[] = [];
      let taken = 0;
      const sendInTurn = async () => {
        for (let at; (at = taken++) < chunks;) {
          const chunk = data.subarray(at * chunkBytes, (at + 1) * chunkBytes);
          sequences[at] = (await stream.publish(this.#subjectOf(nuid), chunk)).seq;
        }
      };
      await this.#transferring(async () => {
        const senders = Array.from({ length: Math.min(chunks, this.#share) }, sendInTurn);
        // After a failure, no chunk may still be on its way when they are removed.
        await Promise.all(senders).finally(() => (taken = chunks, Promise.allSettled(senders)));
      });
      if (sequences.some((seq, at) => seq <= sequences[at - 1])) {
        throw new Error("the chunks were stored out of order");
      }
      const description = JSON.stringify({
        bucket: this.#bucket,
        name,
        nuid,
        size: data.length,
        chunks,
        options: { max_chunk_size: chunkBytes },
        mtime: new Date().toISOString(),
        digest: describedDigest(name),
        deleted: false,
      });
      const headers = toHeaders([["Nats-Rollup", ["sub"]]]);
      isDescribed = true;
      await stream.publish(`$O.${this.#bucket}.M.${base64Url(name)}`, description, { headers });
    } catch (error) {
      // A description that got no answer may be stored, and then others rely on these chunks.
      const isRefused = (error as Error).name === "JetStreamApiError";
      if (!isDescribed || isRefused) await this.#purge(nuid);
      throw error;
    }
    if (old) await this.#purge(old.nuid);
  }

  /**
   * A chunk never changes, so any replica's copy will do, and a direct get spares the Base64 of the
   * leader's answer. But only the leader can say that a chunk is missing.
   */
  async #get(query: object): Promise<Chunk | null> {
    if (performance.now() >= this.#noDirectUntil) {
      try {
        const chunk = await this.#jsm.direct.getMessage(this.#stream, query);
        if (chunk) return chunk;
      } catch {
        this.#noDirectUntil = performance.now() + NO_DIRECT_MS;
      }
    }
    return this.#jsm.streams.getMessage(this.#stream, query);
  }

  /** How many calls one object may have under way. */
  get #share(): number {
    return Math.ceil(CHUNKS_AT_ONCE / this.#transfers);
  }

  #transferring(work: () => Promise<void>): Promise<void> {
    this.#transfers++;
    return work().finally(() => this.#transfers--);
  }

  /** Chunks that stay behind only take up room, until the store's TTL ends. */
  async #purge(nuid: string): Promise<void> {
    await this.#jsm.streams.purge(this.#stream, { filter: this.#subjectOf(nuid) }).catch(() => {});
  }

  #subjectOf(nuid: string): string {
    return chunkSubject(this.#bucket, nuid);
  }
}

/** Whether the leader still has all of an object's chunks, and the store's TTL in nanoseconds. */
export async function checkChunks(
  store: ObjectStore,
  { bucket, nuid, chunks }: Description,
): Promise<{ isWhole: boolean; ttl: number }> {
  const subject = chunkSubject(bucket, nuid);
  const status: (options: object) => Promise<Status> = store.status.bind(store);
  const { ttl, streamInfo } = await status({ subjects_filter: subject });
  // A store that is no NATS stream has no chunks to lose.
  return { isWhole: !streamInfo || (streamInfo.state.subjects?.[subject] ?? 0) === chunks, ttl };
}

function chunkSubject(bucket: string, nuid: string): string {
  return `$O.${bucket}.C.${nuid}`;
}

/** A SHA-256 in hexadecimal, as a description holds it. */
export function describedDigest(sha256: string): string {
  const binary = sha256.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16)));
  return `SHA-256=${base64Url(binary)}`;
}

function base64Url(binary: string): string {
  return btoa(binary).replaceAll("+", "-").replaceAll("/", "_");
}

/** The server's code for "stream not found". */
const NO_STREAM = 10059;

/** The transient error for a failed call. If the store does not exist, it says how to create it. */
export function objectStoreError(owner: string, store: ObjectStore, cause: unknown): Error {
  const error = storeError(owner, cause);
  const { name } = store as Partial<ClientStore>;
  if (name && (cause as { code?: unknown } | undefined)?.code === NO_STREAM) {
    error.message += `; create it with await new Objm(nc).create(${JSON.stringify(name)})`;
  }
  return error;
}
