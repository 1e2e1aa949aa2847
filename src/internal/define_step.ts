import { withInput } from "../core/callers.ts";
import { type Entry, MutableMsg } from "../core/mutable_msg.ts";
import { Pipeline, SyncPipeline } from "../core/pipeline.ts";
import { nameAt, runSteps, type Step } from "../core/run_steps.ts";
import { ENTRY, SCOPE } from "../core/state.ts";
import { then } from "./async/then.ts";
import { requireFunction } from "./options.ts";
import type { StepPath } from "./step_path/step_path.ts";

/** A step inside another. */
export interface Child {
  step: Step;
  /** Its route, its branch or its task's name. */
  label?: string;
  /** The labels of the siblings that it waits for. */
  needs?: readonly string[];
}

/** What diagrams, observers and runners may know of a step. */
export interface StepInfo {
  /** A few words on its settings. Never a secret. */
  detail?: string | undefined;
  /** How the children run: in order, one of them, side by side, or the only one. */
  flow?: "sequence" | "choice" | "parallel" | "wrap";
  children?: readonly Child[];
  /** Makes the same step around other children. The two share their state. */
  rebuild?(steps: Step[]): Step;
  /** For `batch`: how many messages must be in the step at once to fill it. */
  fills?: number;
  /** How many messages it runs at once for each that it is given. */
  fansOut?: number;
  /** For a step that sends: its connection. */
  nc?: unknown;
  /** For `persist`: its subject, if that is fixed. */
  stores?: string | undefined;
  /** Whether it may store outputs that do not show here, as any function of the user's may. */
  opaque?: boolean;
  /** What its children run on, if each gets a labelled step path. */
  forks?: "parts" | "copies";
  /** For `dedupe`: equal for steps that share their keys. */
  dedupes?: unknown;
  /** For `aggregate`: `consume` refuses it without `ordered`. */
  needsOrdered?: boolean;
  /** For `rateLimit`. */
  isRateLimit?: boolean;
  /** Counts the step at a step path without running it. */
  pass?(stepPath: StepPath): void;
}

/** Runs one child: names it in errors, and makes a `MutableMsg` of what it returns. */
export type Call = (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>;

const infos = /* @__PURE__ */ new WeakMap<Step, StepInfo>();

/** Sets what `infoOf` says of a step. */
export function setInfo(step: Step, info: StepInfo): void {
  infos.set(step, info);
}

/**
 * Makes a built-in step. The name is set here because bundlers rename functions. `S` is the public
 * type, which the factory's signature states.
 */
export function defineStep<S = Step>(name: string, body: Step, info: StepInfo = {}): S {
  const step: Step = (msg) => body(msg instanceof MutableMsg ? msg : new MutableMsg(msg));
  setInfo(step, info);
  return Object.defineProperty(step, "name", { value: name }) as S;
}

/** Gives a name to a function of the user's that has none. */
function nameStep(name: string, step: Step): Step {
  return defineStep(name, step, { opaque: true });
}

/**
 * `around` is given each call of a wrapper. Only tests need it; see
 * `transaction/without_runner.ts`.
 */
export const wrapperHooks: { around?(msg: MutableMsg, wrapper: Step): unknown } = {};

/** Makes a step that holds others. `build` may run again, so state belongs outside it. */
export function defineWrapper<S = Step>(
  name: string,
  info: Omit<StepInfo, "children" | "rebuild">,
  held: readonly (Omit<Child, "step"> & { step: unknown })[],
  build: (calls: Call[]) => Step,
): S {
  const children = held.map((child): Child => {
    const step = child.step as Step;
    requireFunction(`${name}: ${child.label ?? "step"}`, step);
    return {
      ...child,
      step: step.name ? step : nameStep(`${name} ${child.label ?? "step"}`, step),
    };
  });
  const calls = children.map(({ step }): Call => {
    const steps = [step];
    return (msg) => runSteps(steps, msg);
  });
  const rebuild = (steps: Step[]): Step =>
    defineWrapper(name, info, children.map((child, i) => ({ ...child, step: steps[i] })), build);
  const built = build(calls);
  const body: Step = (msg) => wrapperHooks.around ? wrapperHooks.around(msg, built) : built(msg);
  const wrapper: Step = defineStep(name, (msg) => {
    const entry = msg[ENTRY];
    return entry && entry.step !== wrapper ? runForStep(body, msg, entry) : body(msg);
  }, { ...info, children, rebuild });
  return wrapper as S;
}

/**
 * Runs a wrapper that another step has called. That step may cache the result, so the result keeps
 * a snapshot of its input, as a pipeline's does.
 */
function runForStep(body: Step, msg: MutableMsg, entry: Entry): unknown {
  const input = new MutableMsg(msg);
  entry.transformed = true;
  return then(body(msg), (result) => {
    msg[ENTRY] = entry;
    if (!(result instanceof MutableMsg) || result[SCOPE] !== msg[SCOPE]) return result;
    return withInput(new MutableMsg(result), input);
  });
}

/** Looks inside any step. A plain function shows nothing, so it may do anything. */
export function infoOf(step: Step): StepInfo {
  if (infos.has(step)) return infos.get(step)!;
  const kind = step instanceof SyncPipeline ? SyncPipeline : Pipeline;
  if (!(step instanceof kind)) return { opaque: true };
  const steps = step.steps as readonly Step[];
  return {
    flow: "sequence",
    children: steps.map((step, i) => ({
      step: step.name ? step : nameStep(nameAt(steps, i), step),
    })),
    rebuild: (steps) => new (kind as typeof Pipeline)(...steps as Call[]),
  };
}
