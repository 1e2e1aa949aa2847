import { Rejected } from "../../core/errors.ts";
import type { Bucket } from "../connection.ts";
import { requireMethods, requireThat } from "../options.ts";
import { toBytes } from "../text/bytes.ts";
import { decodeText } from "../text/decode.ts";
import { messageOf } from "../text/show.ts";
import { type ClientBucket, readFromLeader } from "./leader_read.ts";
import { storeError } from "./store_error.ts";

/** What a bucket holds under one key. */
export interface Found<E> {
  /** `undefined` if there is none, or it was deleted. */
  entry: E | undefined;
  /** What a write must name to replace it: 0 if the key has never been written. */
  revision: number;
}

/** One step's entries in a KV bucket. Each is a JSON object with `"v": 1`. */
export class Entries<E> {
  readonly #owner: string;
  readonly #bucket: ClientBucket;
  readonly #ttl: number | undefined;

  /** `ttl` is what the errors advise for a new bucket, in milliseconds. */
  constructor(owner: string, bucket: Bucket, ttl?: number) {
    if (typeof bucket !== "object" || bucket === null) {
      const right = `an object such as the bucket from ${callToCreate("jobs", ttl)}`;
      requireThat(false, `${owner}: store`, right, bucket);
    }
    requireMethods(`${owner}: store`, bucket, "get", "create", "update", "put");
    this.#owner = owner;
    this.#bucket = bucket;
    this.#ttl = ttl;
  }

  /** The newest entry, never that of a replica that lags. */
  async read(key: string): Promise<Found<E>> {
    let stored;
    try {
      stored = await readFromLeader(this.#bucket, key);
    } catch (error) {
      throw this.#failure(error);
    }
    const revision = stored?.revision ?? 0;
    if (!stored?.value.length) return { entry: undefined, revision };
    try {
      const entry = JSON.parse(decodeText(stored.value));
      if (entry.v === 1) return { entry, revision };
    } catch { /* refused below */ }
    throw new Error(`${this.#owner}: the bucket's entry ${key} is not of version 1`);
  }

  /**
   * Replaces that revision, and returns the new one, or `undefined` if another write came first.
   * @throws `Rejected` if the entry is too large. After any other error it may have been written.
   */
  async write(key: string, entry: E, revision: number): Promise<number | undefined> {
    const data = toBytes(JSON.stringify({ v: 1, ...entry }));
    try {
      return await (revision
        ? this.#bucket.update(key, data, revision)
        : this.#bucket.create(key, data));
    } catch (cause) {
      if (/wrong last sequence/.test(messageOf(cause))) return undefined;
      if (!/max_payload|message size exceeds/.test(messageOf(cause))) {
        throw this.#failure(cause);
      }
      const text = `${this.#owner}: an entry of ${data.length} bytes is too large for the bucket`;
      throw new Rejected(413, text, { cause });
    }
  }

  /** Replaces whatever is there. */
  async put(key: string, entry: E): Promise<void> {
    try {
      await this.#bucket.put(key, toBytes(JSON.stringify({ v: 1, ...entry })));
    } catch (cause) {
      throw this.#failure(cause);
    }
  }

  #failure(cause: unknown): Error {
    const error = storeError(this.#owner, cause);
    error.message += adviceIfMissing(this.#bucket, cause, this.#ttl);
    return error;
  }
}

/** To add to an error's text: how to create the bucket, if the error says that there is none. */
export function adviceIfMissing(
  { bucket: name }: ClientBucket,
  error: unknown,
  ttl?: number,
): string {
  if (typeof name !== "string" || !/stream not found/.test(messageOf(error))) return "";
  return `; the bucket does not exist, so create it: ${callToCreate(name, ttl)}`;
}

/** The call of `@nats-io/kv` that creates a bucket. */
export function callToCreate(name: string, ttl?: number): string {
  return `await new Kvm(nc).create(${JSON.stringify(name)}${ttl ? `, { ttl: ${ttl} }` : ""})`;
}
