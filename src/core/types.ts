import type { Msg } from "./client_types.ts";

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
