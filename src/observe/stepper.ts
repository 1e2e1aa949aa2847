import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { throwIfAborted } from "../core/scope.ts";
import { onAbort } from "../internal/async/abort.ts";
import type { Call } from "../internal/define_step.ts";
import { requireCount, requireOptions, requireThat } from "../internal/options.ts";
import { LAYER, type Observer, type Place } from "./observer.ts";

/** Options for {@linkcode stepper}. */
export interface StepperOptions {
  /** The name or path of the step to stop at, or several. By default, every step. */
  before?: string | readonly string[];
  /**
   * How many messages may be held. One more fails with a transient error.
   * @default 1000
   */
  maxHeld?: number;
}

/** A message that waits before a step. */
export interface Held {
  /** The step's name. */
  readonly name: string;
  /** The step's place, such as `"2.1"`. */
  readonly path: string;
  /** The message itself. The step will see any edit. */
  readonly msg: MutableMsg;
}

/** An observer that holds messages. It begins paused. */
export interface Stepper extends Observer {
  /** The messages that wait, oldest first. */
  readonly held: readonly Held[];
  /** Whether it holds the messages that come. */
  readonly paused: boolean;
  /** Resolves with the oldest held message, as soon as there is one. */
  next(): Promise<Held>;
  /** Lets the oldest held message go on to its next stop. Returns `false` if there is none. */
  step(): boolean;
  /** Holds messages from now on. */
  pause(): void;
  /** Lets all go, and holds no more. */
  resume(): void;
}

/**
 * Holds messages before a step until they are released, as a breakpoint does.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { observe, stepper } from "@msgpipe/msgpipe/observe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import { testMsg } from "@msgpipe/msgpipe/testing";
 *
 * const debug = stepper({ before: "map" });
 * const doubling = observe(new Pipeline(json<number>(), map((n) => n * 2)), debug);
 * const result = doubling.transform(testMsg({ data: "21" }));
 * console.log((await debug.next()).msg.value); // 21
 * debug.step();
 * console.log((await result).value); // 42
 * ```
 */
export function stepper(options: StepperOptions = {}): Stepper {
  requireOptions("stepper", options, ["before", "maxHeld"]);
  const { before, maxHeld = 1000 } = options;
  const stops = before === undefined ? undefined : [before].flat();
  const named = !stops || (stops.length && stops.every((at) => at && typeof at === "string"));
  requireThat(named, "stepper: before", "a step's name or path, or a list of them", before);
  requireCount("stepper: maxHeld", maxHeld);

  /** Each held message, with the way to release it. */
  const waiting = new Map<Held, () => void>();
  /** The names and paths of the steps where it can stop, by the pipeline that they are in. */
  const reachable = new WeakMap<Place, Set<string>>();
  let paused = true;
  let arrival: Promise<Held> | undefined;
  let announce: ((held: Held) => void) | undefined;

  function hold(held: Held): Promise<void> {
    return new Promise((resolve, reject) => {
      const scope = scopeOf(held.msg);
      throwIfAborted(scope);
      if (waiting.size >= maxHeld) throw new Error(`stepper: ${maxHeld} messages are held already`);
      const remove = () => (waiting.delete(held), stopListening());
      const stopListening = onAbort(scope, (reason) => (remove(), reject(reason)));
      waiting.set(held, () => (remove(), resolve()));
      announce?.(held);
      arrival = announce = undefined;
    });
  }

  /** The pipeline is wrapped after its steps, so by then a stop that names none is known. */
  function requireStops(root: Place): void {
    if (root.sync) {
      throw new TypeError("stepper: a SyncPipeline cannot wait; put its steps in a Pipeline");
    }
    for (const stop of stops ?? []) {
      const right = "the name or path of a step that is not inside a SyncPipeline";
      requireThat(reachable.get(root)?.has(stop), "stepper: before", right, stop);
    }
  }

  function wrap(place: Place, call: Call): Call {
    const { name, path, parent, sync, flow } = place;
    if (!parent) requireStops(place);
    if (!parent || sync) return call;
    let root = parent;
    while (root.parent) root = root.parent;
    reachable.set(root, (reachable.get(root) ?? new Set<string>()).add(name).add(path));
    // A stop before a nested pipeline would only repeat the one before its first step.
    const repeats = flow === "sequence" && name !== "SyncPipeline";
    if (stops ? !stops.includes(name) && !stops.includes(path) : repeats) return call;
    return (msg) =>
      !paused ? call(msg) : hold({ name, path, msg }).then(() => {
        throwIfAborted(scopeOf(msg));
        return call(msg);
      });
  }

  return {
    [LAYER]: { rank: 0, wrap },
    get held() {
      return [...waiting.keys()];
    },
    get paused() {
      return paused;
    },
    next() {
      const [oldest] = waiting.keys();
      if (oldest) return Promise.resolve(oldest);
      return arrival ??= new Promise((resolve) => announce = resolve);
    },
    step() {
      const [release] = waiting.values();
      release?.();
      return !!release;
    },
    pause() {
      paused = true;
    },
    resume() {
      paused = false;
      for (const release of waiting.values()) release();
    },
  };
}
