/** The types that built-in steps use in their signatures. */

import type { Msg } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { ContextOf, SameValue, ValueAfter } from "../core/step_flow.ts";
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
 * What a step returns whose inner steps are given a `T` and return `R`.
 * The `infer` stops inference into `R`; `NoInfer` would also stop a union from being taken apart.
 * @internal
 */
export type Joined<T, R> = [R] extends [infer Known] ? Later<Known, Merged<T, Awaited<Known>>>
  : never;

/**
 * One message type for the results `M` of several branches.
 * @internal
 */
export type Merged<T, M> =
  (M extends unknown ? keyof SameValue extends keyof M ? true : false : never) extends true
    ? MutableMsg<T, ContextOf<M>> & SameValue
    : MutableMsg<ValueAfter<T, M>, ContextOf<M>>;

/**
 * The message inside a wrapper. `T` and `C` are what its steps ask for. `Given` is the message
 * where the wrapper stands, so that a step which asks for little hides nothing from the others.
 * @internal
 */
export type Inner<T, C, Given> = MutableMsg<T & ValueOf<Given>, C & ContextOf<Given>>;

/**
 * What a step calls with each message. `C` is what it may read from the context.
 * @internal
 */
export type Callback<T, R, C = unknown> = (value: T, msg: MutableMsg<T, C>) => R;

/**
 * A step that leaves the value as it is, and whose callback returns `R`.
 * @internal
 */
export type Keeps<T, R, C> = (msg: MutableMsg<T, C>) => Later<R, MutableMsg<T> & SameValue>;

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
