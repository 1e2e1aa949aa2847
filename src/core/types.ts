import type { Msg } from "./client_types.ts";
import type { MutableMsg } from "./mutable_msg.ts";

/** What a pipeline accepts: a core `Msg`, a service request, a `JsMsg` or a `nats.ws` message. */
export interface Incoming {
  /** The subject that it was published to. */
  readonly subject: string;
  /** The payload. */
  readonly data: Uint8Array;
  /** The headers, if it has any. */
  readonly headers?: Iterable<[string, string[]]> & { code: number; description: string };
}

/** A step: a function from a message to a message, now or later. */
export type PipelineFn<In = Msg, Out = Msg> = (msg: In) => Promise<Out> | Out;

/** A step that returns at once. */
export type SyncPipelineFn<In = Msg, Out = Msg> = (msg: In) => Out;

/** Another name for {@linkcode SyncPipelineFn}. */
export type PipelineSyncFn<In = Msg, Out = Msg> = SyncPipelineFn<In, Out>;

/** Anything that transforms a message, now or later. */
export interface Pipelines {
  /** Transforms the message, or throws. */
  transform(m: Msg): Promise<Msg> | Msg;
}

/** Anything that transforms a message at once and reports failure as a value. */
export interface SyncPipelines {
  /** Transforms the message. */
  transform(m: Msg): Result<Msg>;
}

/** A success. */
export interface ValueResult<T> {
  /** Tells a success from a failure. */
  isError: false;
  /** What was made. */
  value: T;
}

/** A failure. */
export interface ErrorResult {
  /** Tells a failure from a success. */
  isError: true;
  /** The very value that was thrown: an `Error`, unless a step threw something else. */
  error: Error;
}

/** A value, or the error that took its place. */
export type Result<T> = ValueResult<T> | ErrorResult;

/**
 * The type of a message's `value`; `unknown` for a plain `Msg`.
 * @internal
 */
export type ValueOf<M> = M extends { value: infer T } ? T : unknown;

/**
 * A step as the library calls it, with its types erased.
 * @internal
 */
export type Step = (msg: MutableMsg) => unknown;

/**
 * `M`, as a promise if `R` is one: what a step returns whose callback returns `R`.
 * @internal
 */
export type Later<R, M> = 0 extends 1 & R ? M
  : [R] extends [never] ? M
  : R extends PromiseLike<unknown> ? Promise<M>
  : M;

/**
 * What a step returns whose inner steps return `R`.
 * The `infer` stops inference into `R`; `NoInfer` would also stop a union from being taken apart.
 * @internal
 */
export type Joined<R> = [R] extends [infer Known]
  ? Later<Known, MutableMsg<ValueOf<Awaited<Known>>>>
  : never;

/**
 * What a step calls with each message.
 * @internal
 */
export type Callback<T, R> = (value: T, msg: MutableMsg<T>) => R;

/**
 * A step that leaves the value as it is, and whose callback returns `R`.
 * @internal
 */
export type Keeps<T, R> = (msg: MutableMsg<T>) => Later<R, MutableMsg<T>>;

/**
 * A step that asks nothing of the value and leaves it as it is.
 * @internal
 */
export type Passthrough = <M extends Msg>(msg: M) => M;

/**
 * The same, later.
 * @internal
 */
export type AsyncPassthrough = <M extends Msg>(msg: M) => Promise<M>;
