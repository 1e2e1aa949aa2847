// Aliases, because `deno doc --lint` follows a re-export into the client's own files.
import type * as nats from "@nats-io/nats-core";

/** The client's message. */
export type Msg = nats.Msg;
/** The client's headers. */
export type MsgHdrs = nats.MsgHdrs;
/** What the client can send: bytes or text. */
export type Payload = nats.Payload;
/** The client's options for a publish. */
export type PublishOptions = nats.PublishOptions;
/** A reviver for `JSON.parse`. */
export type ReviverFn = nats.ReviverFn;

/**
 * The part of a `NatsConnection` that is used here, so that one of another version fits too.
 * @internal
 */
export interface Connection {
  info?: { max_payload: number };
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
/** @internal */
export type Publisher = nats.Publisher;
/** @internal */
export type RequestOptions = nats.RequestOptions;
