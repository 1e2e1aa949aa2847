import type { MutableMsg } from "../core/mutable_msg.ts";
import { Pipeline, SyncPipeline } from "../core/pipeline.ts";
import { runSteps, type Step } from "../core/run_steps.ts";
import type { ContextOf, NoStep, Resolved, ValueAfter } from "../core/step_flow.ts";
import { type Call, defineStep, infoOf, setInfo, type StepInfo } from "../internal/define_step.ts";
import { requireThat } from "../internal/options.ts";
import { LAYER, type Layer, type Observer, type Site } from "./observer.ts";
import { outline } from "./outline.ts";
import { hooksLayer } from "./tracker.ts";

/** A probe stands in for its step, and so has to say whether that was a `SyncPipeline`. */
interface ProbeInfo extends StepInfo {
  sync?: boolean;
}

/**
 * A new pipeline that does the same, and tells the observers of each message and each step.
 *
 * A `SyncPipeline` stays one. Errors, `failedStep` and the ids of `persist` are as without
 * observers, and steps share their state, such as the keys of `dedupe`, with the plain pipeline.
 * `steps` lists the plain steps, and `pipe` keeps the observers.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { observe } from "@msgpipe/msgpipe/observe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import { testMsg } from "@msgpipe/msgpipe/testing";
 *
 * const observed = observe(new Pipeline(json()), {
 *   end: ({ name, outcome, durationMs }) => console.log(name, outcome, durationMs),
 * });
 * await observed.transform(testMsg({ data: "{}" }));
 * ```
 */
export function observe<In, Out, Needs = unknown, Gives = unknown>(
  pipeline: SyncPipeline<In, Out, Needs, Gives>,
  ...observers: Observer[]
): SyncPipeline<In, Out, Needs, Gives>;
/** The same, for a single step. It is observed as a `Pipeline` of that one step. */
export function observe<In, M extends Resolved<NoStep>, Needs = unknown>(
  step: { (msg: MutableMsg<In, Needs>): M | Promise<M>; transform?: never },
  ...observers: Observer[]
): Pipeline<In, ValueAfter<In, M>, Needs, Needs & ContextOf<M>>;
// This overload stays last, because `Parameters<typeof observe>` reads the last one.
/** The same, for a pipeline whose steps may return promises. */
export function observe<In, Out, Needs = unknown, Gives = unknown>(
  pipeline: Pipeline<In, Out, Needs, Gives>,
  ...observers: Observer[]
): Pipeline<In, Out, Needs, Gives>;
export function observe(given: (msg: never) => unknown, ...observers: Observer[]): unknown {
  requireThat(typeof given === "function", "observe: pipeline", "a pipeline or a step", given);
  const sync = given instanceof SyncPipeline;
  const pipeline = sync || given instanceof Pipeline ? given : new Pipeline(given as Call);
  const layers = observers.flatMap(layersOf).sort((a, b) => a.rank - b.rank);

  const root = { ...outline(pipeline), parent: undefined, sync };
  const probes = probesOf(pipeline, root, layers);
  const call = wrap(root, (msg) => runSteps(probes, msg, sync), layers);
  const info = infoOf(pipeline);
  const again = (other: unknown) => observe(other as Pipeline, ...observers) as Step;
  // It runs as the one step `call`, but shows the steps of the pipeline that it observes.
  const observed = new (sync ? SyncPipeline as never : Pipeline)(call);
  setInfo(observed, { ...info, rebuild: (steps) => again(info.rebuild!(steps)) });
  return Object.defineProperties(observed, {
    steps: { value: pipeline.steps },
    pipe: { value: (step: Call) => again((pipeline as Pipeline).pipe(step)) },
  });
}

function layersOf(observer: Observer, index: number): Layer[] {
  const { start, end, [LAYER]: layer } = Object(observer) as Observer;
  const hooks = [start, end].filter((hook) => hook !== undefined);
  const ok = (layer || hooks.length > 0) && hooks.every((hook) => typeof hook === "function");
  const right = "an object with start() or end(), or what metrics() and the like return";
  requireThat(ok, `observe: observer ${index + 1}`, right, observer);
  return [...layer ? [layer] : [], ...hooks.length > 0 ? [hooksLayer(observer)] : []];
}

function wrap(site: Site, call: Call, layers: Layer[]): Call {
  return layers.reduceRight((inner, layer) => layer.wrap(site, inner), call);
}

function isSync(step: Step): boolean {
  return step instanceof SyncPipeline || !!(infoOf(step) as ProbeInfo).sync;
}

/** A probe for each step inside this one, and so on down. */
function probesOf(step: Step, site: Site, layers: Layer[]): Step[] {
  const atOnce = isSync(step);
  return (infoOf(step).children ?? []).map(({ step }, index) => {
    const inner = {
      ...site.children[index],
      parent: site,
      sync: site.sync || atOnce,
      nc: infoOf(step).nc,
    };
    const rebuilt = infoOf(step).rebuild?.(probesOf(step, inner, layers));
    return probe(rebuilt ?? step, inner, layers, atOnce);
  });
}

/** A step inside its layers. It looks the same to `infoOf`, so that it can be observed again. */
function probe(step: Step, site: Site, layers: Layer[], atOnce: boolean): Step {
  const info = infoOf(step);
  const steps = [step];
  const looks: ProbeInfo = {
    ...info,
    sync: isSync(step),
    rebuild: info.rebuild && ((inner) => probe(info.rebuild!(inner), site, layers, atOnce)),
  };
  return defineStep(site.name, wrap(site, (msg) => runSteps(steps, msg, atOnce), layers), looks);
}
