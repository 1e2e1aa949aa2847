import type { Incoming } from "./client_types.ts";
import { MutableMsg } from "./mutable_msg.ts";
import { runSteps, type Step } from "./run_steps.ts";
import type { PipelineFn, Result, SyncPipelineFn, ValueOf } from "./types.ts";

/** Steps in order. `In` and `Out` are the types of the message's `value` before and after. */
export interface Pipeline<In = unknown, Out = unknown> {
  /** A pipeline is itself a step. Called as one, it returns a promise only if a step does. */
  (msg: MutableMsg<In>): MutableMsg<Out> | Promise<MutableMsg<Out>>;
  /** The steps, in order. */
  readonly steps: readonly PipelineFn<never>[];
  /** Runs the steps on a copy of `msg`. Rejects with the very value that a step threw. */
  transform(msg: Incoming): Promise<MutableMsg<Out>>;
  /** A new pipeline, one step longer. */
  pipe<M extends Incoming>(step: PipelineFn<MutableMsg<Out>, M>): Pipeline<In, ValueOf<M>>;
}

/** Synchronous steps in order. `In` and `Out` are the types of the message's `value`. */
export interface SyncPipeline<In = unknown, Out = unknown> {
  /** A pipeline is itself a step. Called as one, it throws what its steps throw. */
  (msg: MutableMsg<In>): MutableMsg<Out>;
  /** The steps, in order. */
  readonly steps: readonly SyncPipelineFn<never>[];
  /** Runs the steps on a copy of `msg`. Never throws. */
  transform(msg: Incoming): Result<MutableMsg<Out>>;
  /** A new pipeline, one step longer. */
  pipe<M extends Incoming>(step: SyncPipelineFn<MutableMsg<Out>, M>): SyncPipeline<In, ValueOf<M>>;
}

/**
 * Makes the two classes. An instance is a function, and calling it is the only way in: `transform`,
 * an outer pipeline, a runner and `observe` all do that.
 */
function pipelineClass(name: string, sync: boolean): unknown {
  class Steps {
    declare steps: readonly Step[];

    constructor(...steps: Step[]) {
      steps.forEach((step, index) => {
        if (typeof step !== "function") {
          throw new TypeError(`step ${index + 1} must be a function, not ${typeof step}`);
        }
      });
      const pipeline = (msg: Incoming) => runSteps(steps, new MutableMsg(msg), sync);
      return Object.defineProperties(Object.setPrototypeOf(pipeline, new.target.prototype), {
        name: { value: name },
        steps: { value: Object.freeze([...steps]), configurable: true },
      });
    }

    transform(this: (msg: Incoming) => unknown, msg: Incoming): unknown {
      try {
        const value = this(msg);
        return sync ? { isError: false, value } : Promise.resolve(value);
      } catch (error) {
        return sync ? { isError: true, error } : Promise.reject(error);
      }
    }

    pipe(step: Step): Steps {
      return new Steps(...this.steps, step);
    }
  }
  Object.setPrototypeOf(Steps.prototype, Function.prototype);
  return Steps;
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
export const Pipeline: PipelineConstructor = pipelineClass(
  "Pipeline",
  false,
) as PipelineConstructor;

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
export const SyncPipeline: SyncPipelineConstructor = pipelineClass(
  "SyncPipeline",
  true,
) as SyncPipelineConstructor;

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
