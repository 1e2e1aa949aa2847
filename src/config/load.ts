import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { Pipeline } from "../core/pipeline.ts";
import type { Step } from "../core/run_steps.ts";
import type { Connection } from "../internal/connection.ts";
import { defineStep } from "../internal/define_step.ts";
import { requireFunction, requireOptions, requireThat, warn } from "../internal/options.ts";
import { exactOwnJson } from "./big_integers/steps.ts";
import { NearMisses } from "./fields/near_miss.ts";
import { description, ownOptions } from "./format.ts";
import { Patterns } from "./patterns/patterns.ts";
import { describe, type Mistake, Mistakes, unknownName } from "./reading/mistakes.ts";
import { into, isMap, type Loading, type Shape } from "./reading/shape.ts";
import { type Node, treeOf } from "./reading/tree.ts";
import { ValueFlow } from "./reading/value_flow.ts";
import { steps } from "./steps/built_in.ts";

/**
 * Declared as methods, so that users may give the parameters narrower types.
 * @internal
 */
export interface Own {
  step(msg: MutableMsg): Incoming | Promise<Incoming>;
  factory(options: unknown): Own["step"] | Promise<Own["step"]>;
}

/** Options for {@linkcode loadPipeline}. */
export interface LoadOptions {
  /** The connection for `publish`, `request` and `persist`. */
  nc?: Connection;
  /** Your own steps by name: each takes the options that the file gives it, and returns a step. */
  steps?: Readonly<Record<string, Own["factory"]>>;
  /** What each `${NAME}` stands for: text, or an object such as a codec, a key or a policy. */
  vars?: Readonly<Record<string, unknown>>;
}

/** How many steps there may be, and how deeply nested, with every `use` expanded. */
const MAX_STEPS = 10_000;
const MAX_NESTING = 32;

/**
 * Builds a pipeline from YAML or JSON, as text or bytes, or from the same data as an object.
 *
 * What loads but may not do what was meant, such as a schema's `nullable`, goes to `console.warn`.
 *
 * @throws {ConfigError} With every mistake in the description.
 * @example
 * ```ts
 * import { loadPipeline } from "@msgpipe/msgpipe/config";
 *
 * const pipeline = await loadPipeline("steps: [json, { pick: [id] }]");
 * const data = new TextEncoder().encode(`{"id":7,"secret":"x"}`);
 * console.log((await pipeline.transform({ subject: "orders", data })).string()); // {"id":7}
 * ```
 */
export async function loadPipeline(
  source: string | Uint8Array | object,
  options: LoadOptions = {},
): Promise<Pipeline> {
  const { pipeline, mistakes } = await build(source, options);
  // The warnings about the flow of values are left out: in code, other steps may come first.
  for (const warning of mistakes.warnings) warn(describe(warning));
  return pipeline;
}

/** Loads as `loadPipeline` does, and also lists what loads but may go wrong on messages. */
export async function checkPipeline(
  source: string | Uint8Array | object,
  options: LoadOptions = {},
): Promise<{ pipeline: Pipeline; warnings: Mistake[] }> {
  const { pipeline, mistakes, valueFlow } = await build(source, options);
  const warnings = [...valueFlow.warningsFor(pipeline), ...mistakes.warnings];
  return { pipeline, warnings: warnings.sort((a, b) => (a.line ?? 0) - (b.line ?? 0)) };
}

async function build(
  source: string | Uint8Array | object,
  options: LoadOptions,
): Promise<{ pipeline: Pipeline } & Pick<Loading, "mistakes" | "valueFlow">> {
  requireOptions("loadPipeline", options, ["nc", "steps", "vars"]);
  const { nc, steps = {}, vars = {} } = options;
  for (const [name, value] of Object.entries({ steps, vars })) {
    const plain = typeof value === "object" && value && !(Symbol.iterator in value);
    requireThat(plain, `loadPipeline: ${name}`, "a plain object of names and values", value);
  }
  const own = new Map(Object.entries(steps).map(([name, make]) => [name, ownStep(name, make)]));
  const mistakes = new Mistakes();
  const root = await treeOf(source, mistakes);
  const loading: Loading = {
    mistakes,
    nearMisses: new NearMisses(),
    patterns: new Patterns(mistakes),
    valueFlow: new ValueFlow(),
    nc,
    vars,
    own,
    ...expansion(root, () => loading),
  };
  const read = await description.read(root, loading);
  mistakes.throwIfAny();
  return { pipeline: new Pipeline(...read!.steps), mistakes, valueFlow: loading.valueFlow };
}

function ownStep(name: string, factory: Own["factory"]): Shape<Step> {
  requireFunction(`loadPipeline: steps.${name}`, factory);
  return into(ownOptions, async (given, { valueFlow }) => {
    // It may decode the payload, so no later step is warned about.
    valueFlow.note({ leaves: true });
    const step = await factory(given ?? undefined);
    const right = `a step; if it is one itself, register it as () => ${name}`;
    requireThat(typeof step === "function", `what steps.${name} returns`, right, step);
    if (step.name === "json") return exactOwnJson(step);
    return step.name ? step : defineStep(name, step);
  });
}

/** Builds each named pipeline once, and counts it at each use as though it were written there. */
function expansion(root: Node, loading: () => Loading): Pick<Loading, "counted" | "use"> {
  const table = isMap(root.value) ? root.value.get("pipelines")?.value : undefined;
  const definitions = isMap(table) ? table : new Map<string, Node>();
  const built = new Map<string, { step: Step | undefined; size: number; height: number }>();
  const trail: string[] = [];
  let total = 0;
  let depth = 0;
  let deepest = 0;

  function grow({ line }: Node, size: number, height: number): void {
    deepest = Math.max(deepest, depth + height);
    const { mistakes } = loading();
    const at = { line, path: "" };
    if ((total += size) > MAX_STEPS) {
      mistakes.stop(at, `more than ${MAX_STEPS} steps, with every use expanded`);
    }
    if (deepest > MAX_NESTING) mistakes.stop(at, `steps are nested more than ${MAX_NESTING} deep`);
  }

  return {
    async counted(node, build) {
      grow(node, 1, 1);
      depth++;
      const step = await loading().valueFlow.track(node, build);
      depth--;
      return step;
    },
    async use(name, node) {
      const { mistakes } = loading();
      const definition = definitions.get(name);
      if (!definition) {
        return mistakes.add(node, unknownName("pipeline", name, [...definitions.keys()]));
      }
      if (trail.includes(name)) {
        const cycle = [...trail.slice(trail.indexOf(name)), name].join(" -> ");
        return mistakes.add(node, `pipelines use each other in a cycle: ${cycle}`);
      }
      if (!built.has(name)) {
        const outer = { total, deepest };
        deepest = depth;
        trail.push(name);
        const step = await steps.read(definition, loading());
        trail.pop();
        built.set(name, { step, size: total - outer.total, height: deepest - depth });
        ({ total, deepest } = outer);
      }
      const { step, size, height } = built.get(name)!;
      // At depth 0 no step uses it: it was built only to be checked.
      if (depth > 0) grow(node, size, height);
      return step;
    },
  };
}
