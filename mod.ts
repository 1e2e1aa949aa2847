/**
 * Middleware for NATS messages: a pipeline of steps to call inside your own subscription loop.
 *
 * @example
 * ```ts
 * import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
 *
 * const shout = new Pipeline((msg: MutableMsg) => {
 *   msg.value = msg.string().toUpperCase();
 *   return msg;
 * });
 * ```
 *
 * @module
 */

export type {
  Incoming,
  Msg,
  MsgHdrs,
  Payload,
  PublishOptions,
  ReviverFn,
} from "./src/core/client_types.ts";
export { Dropped, Postponed, Rejected } from "./src/core/errors.ts";
export { MutableMsg } from "./src/core/mutable_msg.ts";
export { Pipeline, SyncPipeline } from "./src/core/pipeline.ts";
export { failedStep } from "./src/core/run_steps.ts";
export type {
  ErrorResult,
  PipelineFn,
  Pipelines,
  PipelineSyncFn,
  Result,
  SyncPipelineFn,
  SyncPipelines,
  ValueResult,
} from "./src/core/types.ts";
