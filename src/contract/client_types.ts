import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { Found } from "../core/step_flow.ts";
import type { PipelineFn } from "../core/types.ts";
import type { HeaderRecord } from "../internal/outgoing_headers.ts";
import type { ParamNames } from "../internal/patterns.ts";
import type { Contract, TypeOf } from "./contract.ts";

/** Options for `client`. */
export interface ClientOptions {
  /** A step for each message before it is sent, such as one that sets a header or compresses. */
  outgoing?: PipelineFn<MutableMsg, Incoming>;
  /** A step for each reply or chunk that is not an error, before it is parsed. */
  incoming?: PipelineFn<MutableMsg, Incoming>;
  /**
   * How long to wait for a reply, the next chunk or a stream's publish ack, in milliseconds.
   * @default 5000
   */
  timeoutMs?: number;
  /** Your `@opentelemetry/api`. The context that is active at a call then goes in its headers. */
  openTelemetry?: {
    context: { active(): unknown };
    propagation: { inject(context: unknown, carrier: unknown): void };
  };
}

/** Options for one call, plain or streamed. */
export interface CallOptions {
  /** The token for each `:name` of the pattern. */
  params?: Readonly<Record<string, string | number>>;
  /** Headers to send. One whose value is `undefined` is left out. */
  headers?: HeaderRecord;
  /** Ends the wait, with code 499. What was sent already may still take effect. */
  signal?: AbortSignal;
  /** The timeout for this call, in milliseconds. By default it is the client's. */
  timeoutMs?: number;
}

/** Options for one event. */
export interface SendOptions extends CallOptions {
  /**
   * Waits for the publish ack of the stream that stores the event.
   * @default false
   */
  persist?: boolean;
  /** The `Nats-Msg-Id`, by which a stream knows an event that is sent twice. No space at its ends. */
  id?: string;
}

/**
 * The arguments after the pattern. The options are needed if it has params.
 * @internal
 */
export type Arguments<Pattern, Op, Options> = [ParamNames<Pattern>] extends [never]
  ? Op extends { input: object } ? [input: TypeOf<Op, "input", "input">, options?: Options]
  : [input?: undefined, options?: Options]
  : [
    input: TypeOf<Op, "input", "input">,
    options: Omit<Options, "params"> & { params: Record<ParamNames<Pattern>, string | number> },
  ];

/**
 * The patterns of the operations that have a reply.
 * @internal
 */
export type Calls<Operations> = {
  [Pattern in keyof Operations]: Operations[Pattern] extends { output: object | null } ? Pattern
    : never;
}[keyof Operations];

/**
 * The patterns of the operations whose reply is streamed.
 * @internal
 */
export type Streams<Operations> = {
  [Pattern in keyof Operations]: Operations[Pattern] extends { yields: object } ? Pattern : never;
}[keyof Operations];

/**
 * What `client` returns: it has `stream` only if the contract has a streamed operation. While `Of`
 * is a type parameter, any `Client<Of>` can be assigned to it.
 * @internal
 */
export type ClientOf<Of extends Contract> =
  & Client<Of>
  & (Found<Streams<Of["operations"]>> extends { found?: never } ? unknown : StreamingClient<Of>);

/** The client of a contract that has an operation with `yields`. */
export interface StreamingClient<Of extends Contract> extends Client<Of> {
  /** Sends a request when the loop starts, and yields each chunk. Leaving the loop stops the handler. */
  stream<Pattern extends Streams<Of["operations"]>>(
    pattern: Pattern,
    ...rest: Arguments<Pattern, Of["operations"][Pattern], CallOptions>
  ): AsyncGenerator<TypeOf<Of["operations"][Pattern], "yields", "output">, void, undefined>;
}

/** Calls a contract's operations, and sends its events. A failure is a `CallError`. */
export interface Client<Of extends Contract> {
  /** Sends a request, and resolves with its reply. */
  call<Pattern extends Calls<Of["operations"]>>(
    pattern: Pattern,
    ...rest: Arguments<Pattern, Of["operations"][Pattern], CallOptions>
  ): Promise<TypeOf<Of["operations"][Pattern], "output", "output">>;
  /** Sends an event. Without `persist`, nothing confirms that it arrived. */
  send<
    Pattern extends Exclude<
      keyof Of["operations"],
      Calls<Of["operations"]> | Streams<Of["operations"]>
    >,
  >(
    pattern: Pattern,
    ...rest: Arguments<Pattern, Of["operations"][Pattern], SendOptions>
  ): Promise<void>;
}
