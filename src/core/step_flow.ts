/** How the compiler follows the types of `value` and `context` from step to step. Types only. */

import type { Incoming, Msg } from "./client_types.ts";
import type { MutableMsg } from "./mutable_msg.ts";
import type { PipelineFn, ValueOf } from "./types.ts";

/**
 * The entries of a message's `context` that have types; `unknown` if none has.
 * @internal
 */
export type ContextOf<M> = 0 extends 1 & M ? unknown
  : [M] extends [never] ? unknown
  : M extends MutableMsg<unknown, infer C> ? C
  : unknown;

/**
 * Marks the result of a step that has not changed the value, so that the type from
 * before the step still holds. No message has this property. `[...][0]` leaves the type
 * without a name, so that the compiler can write it out in a user's declaration file.
 * @internal
 */
export type SameValue = [{ readonly "~sameValue"?: true }][0];

/**
 * The type of the value after a step that was given a `T` and returned `M`.
 * @internal
 */
export type ValueAfter<T, M> = 0 extends 1 & M ? ValueOf<M>
  : M extends unknown ? keyof SameValue extends keyof M ? T : ValueOf<M>
  : never;

/**
 * The types of a message's value and context.
 * @internal
 */
export interface Types {
  value: unknown;
  context: unknown;
}

/**
 * The types of the value and the context, after steps that returned each of `Results` in turn. A
 * pipeline keeps the context whatever a step returns, so entries are only ever added.
 * @internal
 */
export type Flow<T, C, Results> = Results extends [infer M, ...infer Later]
  ? Flow<ValueAfter<T, M>, C & ContextOf<M>, Later>
  : { value: T; context: C };

/**
 * The message after a step that has not changed the value. The value reads as it did before. It may
 * be set to that step's `Own` type, which is anything if the step was built apart and ignores it.
 * @internal
 */
export interface Kept<T, C, Own> extends MutableMsg<T, C> {
  get value(): T;
  set value(value: T | Own);
}

/**
 * What the next step receives, after one that was given `Before` and returned `M`. With `M` itself
 * in a branch, the compiler can also infer it backwards, as in `new Pipeline(json(), wantsOrder)`.
 * @internal
 */
export type After<Before extends Types, M> = M extends MutableMsg
  ? keyof SameValue extends keyof M
    ? Kept<Before["value"], Before["context"] & ContextOf<M>, M["value"]>
  : [ContextOf<M>] extends [Before["context"]] ? M
  : MutableMsg<ValueOf<M>, Before["context"] & ContextOf<M>>
  : MutableMsg<unknown, Before["context"]>;

/**
 * The compiler checks a call twice, and the first time it skips the steps that are built in place.
 * What those provide is not known yet, so later steps must pass that round unchecked. To tell the
 * rounds apart, each step's further parameters are inferred: this is what a skipped step has.
 * @internal
 */
export type Skipped = [skipped: "skipped"];

/**
 * What a pipeline starts with. `In` and `Needs` are what its first step asks for. `In0` and `Needs0`
 * are what it is given where it stands, as in a route, which may be more.
 * @internal
 */
export interface Start<In, Needs, In0, Needs0> {
  value: In & OrUnknown<In0>;
  context: OrUnknown<Needs> & OrUnknown<Needs0>;
}

/**
 * What a step receives. `Earlier` and `Last` are the results of the steps before it, and `Seen` is
 * their further parameters. The `infer` keeps what a step needs from being taken for `Needs`.
 * @internal
 */
export type Input<First extends Types, Earlier, Last, Seen> =
  (0 extends 1 & Seen ? never : Extract<Seen, Skipped>) extends never
    ? [Flow<First["value"], First["context"], Earlier>, Last] extends
      [infer Before extends Types, unknown] ? After<Before, Last> : never
    : never;

/**
 * While the compiler has found no type for a parameter, it stands for `never`.
 * @internal
 */
export type OrUnknown<T> = [T] extends [never] ? unknown : T;

/**
 * Has the key `found` unless `T` is `never`. Test it with `extends { found?: never }`. While `T`
 * depends on a type parameter, the compiler sees no key, and so checks a generic function against
 * the first branch alone. After a plain `[T] extends [never]`, it would have to fit both branches.
 * @internal
 */
export type Found<T> = Record<[T] extends [never] ? never : "found", true>;

/**
 * `M`, or for a promise, or a step that returns no message, what the compiler's error should show.
 * @internal
 */
export type AtOnce<M> = Returned<NoStep> extends M ? Resolved<NoStep>
  : Found<Extract<M, PromiseLike<unknown>>> extends { found?: never } ? M
  : "this step is async, so it needs a Pipeline and not a SyncPipeline";

/**
 * A step among a constructor's arguments.
 * @internal
 */
export type Link<Sync, Given, M, Seen extends unknown[]> = Sync extends true
  ? (msg: Given, ...none: Seen) => AtOnce<M>
  : (msg: Given, ...none: Seen) => Promise<M> | M;

/**
 * What a step may be inferred to return. A promise gets as far as `AtOnce`, which refuses it.
 * @internal
 */
export type Returned<Hint> = Incoming | PromiseLike<Incoming> | Shown<Hint>;

/**
 * The same, where the promise is unwrapped first. A union keeps its name in an error.
 * @internal
 */
export type Resolved<Hint> = Incoming | Msg | Shown<Hint>;

/**
 * What the compiler's error says when a step returns no message. It names both usual causes,
 * because the compiler discards a result that does not fit before a type could tell them apart.
 * @internal
 */
export type NoStep = "call a step factory, as in json(); for a function of the value, use map(fn)";

/**
 * Adds nothing to a union, but has the compiler print `Hint` beside the union's name.
 * @internal
 */
export type Shown<Hint> = Extract<Hint, never>;

/**
 * Any message if nothing is needed, and otherwise one whose context has it.
 * @internal
 */
export type Holding<Needs> = [Needs] extends [infer Known]
  ? unknown extends Known ? unknown : { context: Known }
  : never;

/**
 * A step that asks nothing of the value or the context.
 * @internal
 */
export type Plain<Sync> = Sync extends true ? (msg: MutableMsg) => Msg
  : PipelineFn<MutableMsg>;

/**
 * The steps if all are plain, and otherwise no parameters. The compiler leaves a signature with too
 * few parameters out of its report, so the error is that of the typed one, on the step at fault.
 * @internal
 */
export type IfPlain<Steps extends unknown[], Step> = false extends {
  [At in keyof Steps]: unknown extends Steps[At] ? true : Steps[At] extends Step ? true : false;
}[number] ? []
  : { [At in keyof Steps]: Steps[At] & Step };

/**
 * `End`, of which the compiler infers nothing: it waits for the last step's result before it looks inside.
 * @internal
 */
export type Final<End, Last> = [End, Last] extends [infer Known extends Types, unknown] ? Known
  : never;
