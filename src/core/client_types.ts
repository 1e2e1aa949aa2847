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

/** @internal */
export type Publisher = nats.Publisher;
/** @internal */
export type RequestOptions = nats.RequestOptions;

/** What a pipeline accepts: a core `Msg`, a service request, a `JsMsg` or a `nats.ws` message. */
export interface Incoming {
  /** The subject that it was published to. */
  readonly subject: string;
  /** The payload. */
  readonly data: Uint8Array;
  /** The headers, if it has any. */
  readonly headers?: Iterable<[string, string[]]> & { code: number; description: string };
}
