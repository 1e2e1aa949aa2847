import type { Incoming } from "./client_types.ts";
import type { MutableMsg } from "./mutable_msg.ts";
import { pipelineClass } from "./pipeline_class.ts";
import type {
  AtOnce,
  ContextOf,
  Final,
  Flow,
  Holding,
  IfPlain,
  Input,
  Link,
  NoStep,
  OrUnknown,
  Plain,
  Resolved,
  Returned,
  Skipped,
  Start,
  Types,
  ValueAfter,
} from "./step_flow.ts";
import type { PipelineFn, Result, SyncPipelineFn } from "./types.ts";

/**
 * Steps in order. `In` and `Out` are the types of the message's `value` before and after.
 * `Needs` is what it must find in `context`, and `Gives` is what it leaves there.
 */
export interface Pipeline<In = unknown, Out = unknown, in Needs = unknown, out Gives = unknown> {
  /** A pipeline is itself a step. Called as one, it returns a promise only if a step does. */
  (msg: MutableMsg<In, Needs>): MutableMsg<Out, Gives> | Promise<MutableMsg<Out, Gives>>;
  /** The steps, in order. */
  readonly steps: readonly PipelineFn<never>[];
  /** Runs the steps on a copy of `msg`. Rejects with the very value that a step threw. */
  transform(msg: Incoming & Holding<Needs>): Promise<MutableMsg<Out, Gives>>;
  /** A new pipeline, one step longer. */
  pipe<M extends Resolved<NoStep>>(
    step: PipelineFn<MutableMsg<Out, Gives>, M>,
  ): Pipeline<In, ValueAfter<Out, M>, Needs, Gives & ContextOf<M>>;
}

/**
 * Synchronous steps. `In` and `Out` are the types of the message's `value` before and after.
 * `Needs` is what it must find in `context`, and `Gives` is what it leaves there.
 */
export interface SyncPipeline<
  In = unknown,
  Out = unknown,
  in Needs = unknown,
  out Gives = unknown,
> {
  /** A pipeline is itself a step. Called as one, it throws what its steps throw. */
  (msg: MutableMsg<In, Needs>): MutableMsg<Out, Gives>;
  /** The steps, in order. */
  readonly steps: readonly SyncPipelineFn<never>[];
  /** Runs the steps on a copy of `msg`. Never throws. */
  transform(msg: Incoming & Holding<Needs>): Result<MutableMsg<Out, Gives>>;
  /** A new pipeline, one step longer. */
  pipe<M extends Returned<NoStep>>(
    step: SyncPipelineFn<MutableMsg<Out, Gives>, AtOnce<M>>,
  ): SyncPipeline<In, ValueAfter<Out, M>, Needs, Gives & ContextOf<M>>;
}

/**
 * Runs steps in order, and awaits only those that return a promise.
 *
 * @example
 * ```ts
 * import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
 *
 * const pipeline = new Pipeline(function greet(msg) {
 *   msg.value = { hello: "world" };
 *   return msg;
 * });
 * const result = await pipeline.transform(new MutableMsg());
 * console.log(result.string()); // {"hello":"world"}
 * ```
 */
export const Pipeline: PipelineConstructor<false> = /* @__PURE__ */ pipelineClass(
  "Pipeline",
  false,
) as PipelineConstructor<false>;

/**
 * Runs synchronous steps in order. It never throws, so it is safe in a subscription callback.
 *
 * @example
 * ```ts
 * import { MutableMsg, SyncPipeline } from "@msgpipe/msgpipe";
 *
 * const result = new SyncPipeline((msg) => msg).transform(new MutableMsg());
 * if (result.isError) console.error(result.error);
 * ```
 */
export const SyncPipeline: PipelineConstructor<true> = /* @__PURE__ */ pipelineClass(
  "SyncPipeline",
  true,
) as PipelineConstructor<true>;

/**
 * The pipeline that a constructor makes of steps with these results.
 * @internal
 */
export type Made<Sync, In, Needs, End extends Types> = Sync extends true
  ? SyncPipeline<In, End["value"], Needs, End["context"]>
  : Pipeline<In, End["value"], Needs, End["context"]>;

/**
 * A class constructor cannot infer through its arguments, so the signatures stand here. `A` to `L`
 * are what the steps return; `step_flow.ts` explains `In0`, `Needs0` and `SA` to `SK`.
 * @internal
 */
export interface PipelineConstructor<Sync> {
  // deno-fmt-ignore
  /** Types flow through twelve steps; `pipe` takes them further. */
  new <
    In,
    A extends Returned<NoStep> = MutableMsg<In>,
    B extends Returned<NoStep> = A,
    C extends Returned<NoStep> = B,
    D extends Returned<NoStep> = C,
    E extends Returned<NoStep> = D,
    F extends Returned<NoStep> = E,
    G extends Returned<NoStep> = F,
    H extends Returned<NoStep> = G,
    I extends Returned<NoStep> = H,
    J extends Returned<NoStep> = I,
    K extends Returned<NoStep> = J,
    L extends Returned<NoStep> = K,
    Needs = unknown,
    In0 = unknown,
    Needs0 = unknown,
    SA extends unknown[] = Skipped,
    SB extends unknown[] = Skipped,
    SC extends unknown[] = Skipped,
    SD extends unknown[] = Skipped,
    SE extends unknown[] = Skipped,
    SF extends unknown[] = Skipped,
    SG extends unknown[] = Skipped,
    SH extends unknown[] = Skipped,
    SI extends unknown[] = Skipped,
    SJ extends unknown[] = Skipped,
    SK extends unknown[] = Skipped,
  >(
    a?: Link<Sync, MutableMsg<In, Needs>, A, SA>,
    b?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [], A, SA>, B, SB>,
    c?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A], B, SA | SB>, C, SC>,
    d?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B], C, SA | SB | SC>, D, SD>,
    e?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C], D, SA | SB | SC | SD>, E, SE>,
    f?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D], E, SA | SB | SC | SD | SE>, F, SF>,
    g?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D, E], F, SA | SB | SC | SD | SE | SF>, G, SG>,
    h?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D, E, F], G, SA | SB | SC | SD | SE | SF | SG>, H, SH>,
    i?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D, E, F, G], H, SA | SB | SC | SD | SE | SF | SG | SH>, I, SI>,
    j?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D, E, F, G, H], I, SA | SB | SC | SD | SE | SF | SG | SH | SI>, J, SJ>,
    k?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D, E, F, G, H, I], J, SA | SB | SC | SD | SE | SF | SG | SH | SI | SJ>, K, SK>,
    l?: Link<Sync, Input<Start<In, Needs, In0, Needs0>, [A, B, C, D, E, F, G, H, I, J], K, SA | SB | SC | SD | SE | SF | SG | SH | SI | SJ | SK>, L, []>,
  ): Made<
    Sync,
    In & OrUnknown<In0>,
    Needs & OrUnknown<Needs0>,
    Final<Flow<In & In0, Needs & Needs0, [A, B, C, D, E, F, G, H, I, J, K, L]>, L>
  >;
  /** Any number of steps that ask nothing of the value or the context. */
  new <In = unknown, Steps extends unknown[] = Plain<Sync>[]>(
    ...steps: IfPlain<Steps, Plain<Sync>>
  ): Made<Sync, NoInfer<In>, unknown, { value: NoInfer<In>; context: unknown }>;
}
