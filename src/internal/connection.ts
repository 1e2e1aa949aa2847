import type * as nats from "@nats-io/nats-core";
import type { Msg, Payload, PublishOptions, RequestOptions } from "../core/client_types.ts";

/** The part of a `NatsConnection` that is used here, so that one of another version fits too. */
export interface Connection {
  /** What the server said of itself. */
  info?: { max_payload: number; version?: string; domain?: string };
  /** Sends a message. */
  publish(subject: string, payload?: Payload, options?: PublishOptions): void;
  /** Sends a request, and resolves with its reply. */
  request(subject: string, payload?: Payload, options?: RequestOptions): Promise<unknown>;
  /** Calls back with each message of a subject. */
  subscribe(
    subject: string,
    options: {
      queue?: string;
      // `M` is always a `Msg`. Each version of the client has its own type for that, and they do
      // not all fit each other. The compiler ignores a type parameter when it compares overloads,
      // so with these two lines every version's `subscribe` fits.
      callback<M extends Msg>(error: null, msg: Msg | M): void;
      callback<M extends Msg>(error: Error | null, msg: Msg | M): void;
    },
  ): Subscription;
  /** Resolves once the server has all that was sent. */
  flush(): Promise<void>;
  /** The connection's events. */
  status(): AsyncIterable<{ type: string; error?: Error }>;
  /** Resolves once it has closed, with the error if there was one. */
  closed(): Promise<void | Error>;
  /** Whether it has closed. */
  isClosed(): boolean;
  /** Whether it is closing. */
  isDraining(): boolean;
}
/** @internal */
export type Subscription = Pick<nats.Subscription, "drain" | "unsubscribe">;

/** The part of a NATS KV bucket that is used here. */
export interface Bucket {
  /** A key's latest entry, if it has one. */
  get(key: string): Promise<{ value: Uint8Array; revision: number } | null>;
  /** Writes a key that does not exist, and resolves with its revision. */
  create(key: string, data: Uint8Array): Promise<number>;
  /** Writes a key that is still at `revision`, and resolves with its new one. */
  update(key: string, data: Uint8Array, revision: number): Promise<number>;
  /** Writes a key, and resolves with its revision. */
  put(key: string, data: Uint8Array): Promise<number>;
}

/** Publishes, unless the connection is closed or drained, where the client would throw. */
export function publishUnlessClosing(
  nc: Connection,
  ...args: Parameters<Connection["publish"]>
): void {
  try {
    nc.publish(...args);
  } catch (error) {
    if (!nc.isClosed() && !nc.isDraining()) throw error;
  }
}
