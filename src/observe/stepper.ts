import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { throwIfAborted } from "../core/scope.ts";
import { WaitingRoom } from "../internal/async/waiting_room.ts";
import type { Call } from "../internal/define_step.ts";
import { requireCount, requireOptions, requireThat } from "../internal/options.ts";
import { LAYER, type Observer, type Site } from "./observer.ts";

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
  /** The step path, such as `"2.1"`. */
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
 * A `SyncPipeline` cannot wait, so it is refused, and a nested one counts as a single step.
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

  const room = new WaitingRoom<Held>();
  /** The names and paths of the steps where it can stop, by the pipeline that they are in. */
  const reachable = new WeakMap<Site, Set<string>>();
  let paused = true;
  let arrival: Promise<Held> | undefined;
  let announce: ((held: Held) => void) | undefined;

  async function hold(held: Held): Promise<void> {
    throwIfAborted(scopeOf(held.msg));
    if (room.size >= maxHeld) throw new Error(`stepper: ${maxHeld} messages are held already`);
    const released = room.join(held.msg, held);
    announce?.(held);
    arrival = announce = undefined;
    await released;
  }

  /** Lets the oldest `count` messages go on. Returns how many there were. */
  function release(count: number): number {
    const waiters = room.take(count);
    for (const { msg, resolve } of waiters) resolve(msg);
    return waiters.length;
  }

  /** The pipeline is wrapped after its steps, so by then a stop that names none is known. */
  function requireStops(root: Site): void {
    if (root.sync) {
      throw new TypeError("stepper: a SyncPipeline cannot wait; put its steps in a Pipeline");
    }
    for (const stop of stops ?? []) {
      const right = "the name or path of a step that is not inside a SyncPipeline";
      requireThat(reachable.get(root)?.has(stop), "stepper: before", right, stop);
    }
  }

  function wrap(site: Site, call: Call): Call {
    const { name, path, parent, sync, flow } = site;
    if (!parent) requireStops(site);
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
      return room.notes;
    },
    get paused() {
      return paused;
    },
    next() {
      const [oldest] = room.notes;
      if (oldest) return Promise.resolve(oldest);
      return arrival ??= new Promise((resolve) => announce = resolve);
    },
    step() {
      return release(1) > 0;
    },
    pause() {
      paused = true;
    },
    resume() {
      paused = false;
      release(Infinity);
    },
  };
}
