// The client's types, adjusted so that `nats` 2 and `nats.ws` fit as well as version 3.
// They are aliased first, because `deno doc --lint` would follow them into the client's own files.
import type * as nats from "@nats-io/nats-core";

/** @internal */
export type CoreMsg = nats.Msg;
/** @internal */
export type CoreHeaders = nats.MsgHdrs;
/** @internal */
export type CorePublishOptions = nats.PublishOptions;

/**
 * The methods of headers without their last argument, `match`. That is an enum in `nats` 2 and
 * `nats.ws` and a string in version 3, and is all that keeps their headers from fitting each other.
 * @internal
 */
export interface HeaderMethods {
  get(name: string): string;
  set(name: string, value: string): void;
  append(name: string, value: string): void;
  has(name: string): boolean;
  values(name: string): string[];
  delete(name: string): void;
  last(name: string): string;
}

/**
 * Headers that any version of the client has made.
 * @internal
 */
export type AnyClientHeaders = Omit<CoreHeaders, keyof HeaderMethods> & HeaderMethods;

/** The client's headers. They can also be given to `nats` 2 and `nats.ws`. */
export type MsgHdrs = CoreHeaders & HeaderMethods;

/** The client's message. */
export interface Msg extends CoreMsg {
  /** The headers, if it has any. */
  headers?: MsgHdrs;
  /** Sends a reply. Returns `false` if there is no reply subject. */
  respond(payload?: Payload, opts?: PublishOptions): boolean;
}

/** The client's options for a publish. */
export interface PublishOptions extends CorePublishOptions {
  /** The headers to send. */
  headers?: MsgHdrs;
}

/** What the client can send: bytes or text. */
export type Payload = nats.Payload;
/** A reviver for `JSON.parse`. */
export type ReviverFn = nats.ReviverFn;

/**
 * The options for a publish, with headers of any version of the client.
 * @internal
 */
export type ReplyOptions = Omit<PublishOptions, "headers"> & { headers?: AnyClientHeaders };

/** @internal */
export interface Publisher {
  publish(
    subject: string,
    data: Payload,
    options?: Pick<PublishOptions, "reply" | "headers">,
  ): void;
}

/** @internal */
export interface RequestOptions extends nats.RequestOptions {
  headers?: MsgHdrs;
}

/** What a pipeline accepts: a core `Msg`, a service request, a `JsMsg` or a `nats.ws` message. */
export interface Incoming {
  /** The subject that it was published to. */
  readonly subject: string;
  /** The payload. */
  readonly data: Uint8Array;
  /** The headers, if it has any. */
  readonly headers?: Iterable<[string, string[]]> & { code: number; description: string };
}
