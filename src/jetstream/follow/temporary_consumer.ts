import type * as js from "@nats-io/jetstream";
import { nuid } from "@nats-io/nats-core";
import { endsWithin } from "../../internal/async/ends_within.ts";
import type { Connection } from "../../internal/connection.ts";
import { UNAVAILABLE } from "../../internal/nats_fault/nats_fault.ts";
import { isUp, watch } from "../../internal/watch.ts";
import { ifFound } from "../manager.ts";

/** How long the server keeps a consumer that nobody pulls from, unless the stream allows less. */
const INACTIVE_NANOS = 300e9;
/** How long a delete is waited for. It gets no answer if the consumer's server is down. */
const DELETE_WAIT_MS = 1000;
/** How many deletes without an answer are remembered, to be sent again. Other consumers expire. */
const MAX_UNCONFIRMED = 4;

/** A follower's one consumer on the server. Each is deleted before the next is made. */
export class TemporaryConsumer {
  readonly #nc: Connection;
  readonly #api: js.ConsumerAPI;
  readonly #stream: string;
  /** The consumers that may exist: the current one, and those whose delete is not confirmed. */
  readonly #names = new Set<string>();
  /** The name of the consumer that is in use, or is being made. */
  #current: string | undefined;
  #creating: Promise<unknown> | undefined;

  constructor(nc: Connection, api: js.ConsumerAPI, stream: string) {
    this.#nc = nc;
    this.#api = api;
    this.#stream = stream;
  }

  /** Makes a consumer that starts as `start` says. Call `delete` first. */
  create(stream: js.StreamConfig, start: Partial<js.ConsumerConfig>): Promise<js.ConsumerInfo> {
    const name = this.#current = nuid.next();
    // It is noted now, because the server may make it and the answer be lost.
    this.#names.add(name);
    // The oldest is kept: it was in use, and the others may never have been made.
    if (this.#names.size > MAX_UNCONFIRMED) this.#names.delete([...this.#names][1]);
    const limit = stream.consumer_limits?.inactive_threshold || Infinity;
    const created = this.#api.add(this.#stream, {
      ...start,
      name,
      ack_policy: "none",
      mem_storage: true,
      // A stream with interest retention wants as many as it has itself, which 0 stands for.
      num_replicas: stream.retention === "limits" ? 1 : 0,
      inactive_threshold: Math.min(INACTIVE_NANOS, limit),
    });
    // The server answers again, so deletes that it did not are repeated. One that was sent meanwhile
    // may also have overtaken this request.
    const removeUnwanted = () =>
      Promise.all(
        [...this.#names.add(name)].map((one) => one === this.#current || this.#remove(one)),
      );
    this.#creating = created.then(removeUnwanted, () => {});
    return created;
  }

  /** Deletes the consumer, and any that an earlier call could not. It never rejects. */
  async delete(): Promise<void> {
    this.#current = undefined;
    if (this.#names.size === 0 || !isUp(this.#nc)) return;
    const removals = [...this.#names].map((name) => this.#remove(name));
    await endsWithin(DELETE_WAIT_MS, Promise.all(removals));
  }

  /** As `delete`, for good. What is left is deleted when the connection is next made. */
  async close(): Promise<void> {
    const unwatch = watch(this.#nc, {
      closed: () => unwatch(),
      connected: (up) => up && this.delete().then(unwatchIfDone),
    });
    const unwatchIfDone = () => this.#names.size === 0 && unwatch();
    await this.delete();
    if (isUp(this.#nc)) await this.#creating;
    unwatchIfDone();
  }

  async #remove(name: string): Promise<void> {
    this.#names.add(name);
    try {
      await ifFound(this.#api.delete(this.#stream, name));
    } catch (error) {
      const isDenied = Object(Object(error).cause).name === "PermissionViolationError";
      if (!isDenied) return;
    }
    this.#names.delete(name);
  }
}

/** Whether a request got no answer, or only the answer that JetStream is not ready. */
export function isTransient(error: unknown): boolean {
  const { name, code } = Object(error);
  return name === "TimeoutError" || code === UNAVAILABLE;
}
