import type { MutableMsg } from "./mutable_msg.ts";
import type { Pipeline, SyncPipeline } from "./pipeline.ts";
import type { Incoming, PipelineFn, SyncPipelineFn, ValueOf } from "./types.ts";

/**
 * What the next step receives, after one that returned `M`. With `M` itself in a branch, the
 * compiler can also infer it backwards, which it needs while earlier arguments are still deferred.
 * @internal
 */
export type After<M> = M extends MutableMsg ? M : MutableMsg;

/**
 * A class constructor cannot infer through its arguments, so the signatures stand here.
 * @internal
 */
export interface PipelineConstructor {
  /** Types flow through twelve steps; `pipe` takes them further. */
  new <
    In,
    A extends Incoming = MutableMsg<In>,
    B extends Incoming = A,
    C extends Incoming = B,
    D extends Incoming = C,
    E extends Incoming = D,
    F extends Incoming = E,
    G extends Incoming = F,
    H extends Incoming = G,
    I extends Incoming = H,
    J extends Incoming = I,
    K extends Incoming = J,
    L extends Incoming = K,
  >(
    a?: PipelineFn<MutableMsg<In>, A>,
    b?: PipelineFn<After<A>, B>,
    c?: PipelineFn<After<B>, C>,
    d?: PipelineFn<After<C>, D>,
    e?: PipelineFn<After<D>, E>,
    f?: PipelineFn<After<E>, F>,
    g?: PipelineFn<After<F>, G>,
    h?: PipelineFn<After<G>, H>,
    i?: PipelineFn<After<H>, I>,
    j?: PipelineFn<After<I>, J>,
    k?: PipelineFn<After<J>, K>,
    l?: PipelineFn<After<K>, L>,
  ): Pipeline<In, ValueOf<L>>;
  /** Any number of steps that ask nothing of the value. */
  new (...steps: PipelineFn<MutableMsg>[]): Pipeline;
}

/**
 * A class constructor cannot infer through its arguments, so the signatures stand here.
 * @internal
 */
export interface SyncPipelineConstructor {
  /** Types flow through twelve steps; `pipe` takes them further. */
  new <
    In,
    A extends Incoming = MutableMsg<In>,
    B extends Incoming = A,
    C extends Incoming = B,
    D extends Incoming = C,
    E extends Incoming = D,
    F extends Incoming = E,
    G extends Incoming = F,
    H extends Incoming = G,
    I extends Incoming = H,
    J extends Incoming = I,
    K extends Incoming = J,
    L extends Incoming = K,
  >(
    a?: SyncPipelineFn<MutableMsg<In>, A>,
    b?: SyncPipelineFn<After<A>, B>,
    c?: SyncPipelineFn<After<B>, C>,
    d?: SyncPipelineFn<After<C>, D>,
    e?: SyncPipelineFn<After<D>, E>,
    f?: SyncPipelineFn<After<E>, F>,
    g?: SyncPipelineFn<After<F>, G>,
    h?: SyncPipelineFn<After<G>, H>,
    i?: SyncPipelineFn<After<H>, I>,
    j?: SyncPipelineFn<After<I>, J>,
    k?: SyncPipelineFn<After<J>, K>,
    l?: SyncPipelineFn<After<K>, L>,
  ): SyncPipeline<In, ValueOf<L>>;
  /** Any number of steps that ask nothing of the value. */
  new (...steps: SyncPipelineFn<MutableMsg>[]): SyncPipeline;
}
