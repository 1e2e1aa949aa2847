import type * as nats from "@nats-io/nats-core";
import type { Msg, Payload, PublishOptions, RequestOptions } from "../core/client_types.ts";

/**
 * The part of a `NatsConnection` that is used here, so that one of another version fits too.
 * @internal
 */
export interface Connection {
  info?: { max_payload: number; version?: string };
  publish(subject: string, payload?: Payload, options?: PublishOptions): void;
  request(subject: string, payload?: Payload, options?: RequestOptions): Promise<unknown>;
  subscribe(
    subject: string,
    options: { queue?: string; callback(error: Error | null, msg: Msg): void },
  ): Subscription;
  flush(): Promise<void>;
  status(): AsyncIterable<{ type: string; error?: Error }>;
  closed(): Promise<void | Error>;
  isClosed(): boolean;
  isDraining(): boolean;
}
/** @internal */
export type Subscription = Pick<nats.Subscription, "drain" | "unsubscribe">;

/**
 * The part of a NATS KV bucket that is used here.
 * @internal
 */
export interface Bucket {
  get(key: string): Promise<{ value: Uint8Array; revision: number } | null>;
  create(key: string, data: Uint8Array): Promise<number>;
  update(key: string, data: Uint8Array, revision: number): Promise<number>;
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
