/** The types that built-in steps use in their signatures. */

import type { Msg } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { ValueOf } from "../core/types.ts";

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
