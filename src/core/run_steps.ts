import { adopt } from "./adopt.ts";
import type { Incoming } from "./client_types.ts";
import { MutableMsg } from "./mutable_msg.ts";
import { throwIfAborted } from "./scope.ts";
import { SCOPE } from "./state.ts";

/**
 * A step as the library calls it, with its types erased.
 * @internal
 */
export type Step = (msg: MutableMsg) => unknown;

/** The step that threw each error. */
const culprits = new WeakMap<object, string>();
/** For each error, the value of `blameCount` when its step was recorded. */
const blamedAt = new WeakMap<object, number>();
/** A clock that ticks at each `blame`, to tell this run's records from older ones. */
let blameCount = 0;

/**
 * Records that `step` threw `error`, unless a step inside it was blamed after count `since`. An
 * older record is from an earlier run that threw the same error object, and is replaced.
 */
export function blame<E>(error: E, step: string, since: number = blameCount): E {
  // Only an object can be the key of a `WeakMap`.
  if (Object(error) === error && (blamedAt.get(error as object) ?? 0) <= since) {
    culprits.set(error as object, step);
    blamedAt.set(error as object, ++blameCount);
  }
  return error;
}

/**
 * The name of the innermost step that threw `error`, if it is known.
 *
 * @example
 * ```ts
 * import { failedStep, MutableMsg, SyncPipeline } from "@msgpipe/msgpipe";
 *
 * const result = new SyncPipeline(function parse(msg) {
 *   msg.value = msg.json();
 *   return msg;
 * }).transform(new MutableMsg());
 * if (result.isError) console.log(failedStep(result.error)); // parse
 * ```
 */
export function failedStep(error: unknown): string | undefined {
  return culprits.get(error as object);
}

/** Whether the value is a promise or any other thenable. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** A step's name is its function's; one that has none is known by its place. */
export function nameAt(steps: readonly Step[], index: number): string {
  return steps[index].name || `step ${index + 1}`;
}

/** Makes what a step returned the successor of `msg`. */
function adoptResult(
  result: Incoming | undefined,
  msg: MutableMsg,
  steps: readonly Step[],
  index: number,
): MutableMsg {
  if (result instanceof MutableMsg) return adopt(result, msg);
  if (!ArrayBuffer.isView(result?.data)) {
    throw new TypeError(`${nameAt(steps, index)} must return a message, not ${typeof result}`);
  }
  if (!(SCOPE in result)) return adopt(result, msg);
  // `{ ...msg, data }` has a message's private keys, but neither its subject nor its headers. So
  // the fields that it names are set on the message itself.
  for (const key in result) msg[key as "data"] = (result as Incoming)[key as "data"];
  return msg;
}

/**
 * Runs the steps on `msg`, which they may edit. Returns a promise only if a step does, so
 * synchronous steps cost no turn of the event loop. With `sync`, a promise is an error.
 */
export function runSteps(
  steps: readonly Step[],
  msg: MutableMsg,
  sync?: boolean,
): MutableMsg | Promise<MutableMsg> {
  const since = blameCount;
  let index = 0;
  try {
    for (; index < steps.length; index++) {
      const result = steps[index](msg);
      if (result === msg) continue;
      if (!isThenable(result)) {
        msg = adoptResult(result as Incoming, msg, steps, index);
      } else if (!sync) {
        return finishSteps(steps, msg, index, result, since);
      } else {
        // Nobody will await it, and an unhandled rejection would end the process.
        result.then(undefined, () => {});
        throw new TypeError(`${nameAt(steps, index)} returned a promise in a SyncPipeline`);
      }
    }
    return msg;
  } catch (error) {
    throw blame(error, nameAt(steps, index), since);
  }
}

/** Goes on from the first step that returned a promise. */
async function finishSteps(
  steps: readonly Step[],
  msg: MutableMsg,
  index: number,
  result: unknown,
  since: number,
): Promise<MutableMsg> {
  try {
    while (true) {
      if (isThenable(result)) result = await result;
      if (result !== msg) msg = adoptResult(result as Incoming, msg, steps, index);
      if (index + 1 === steps.length) return msg;
      throwIfAborted(msg[SCOPE]);
      result = steps[++index](msg);
    }
  } catch (error) {
    throw blame(error, nameAt(steps, index), since);
  }
}
