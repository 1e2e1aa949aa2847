import { adopt } from "./adopt.ts";
import type { Incoming } from "./client_types.ts";
import { MutableMsg } from "./mutable_msg.ts";
import { ENTRY, SCOPE } from "./state.ts";

/**
 * A step as the library calls it, with its types erased.
 * @internal
 */
export type Step = (msg: MutableMsg) => unknown;

/** For each error: the step that threw it, and the value of `failureCount` when that was recorded. */
const failedSteps = new WeakMap<object, { step: string; at: number }>();
/** A clock that ticks at each `noteFailedStep`, to tell this run's records from older ones. */
let failureCount = 0;

/**
 * Records that `step` threw `error`, unless a step inside it was recorded after count `since`. An
 * older record is from an earlier run that threw the same error object, and is replaced.
 */
export function noteFailedStep<E>(error: E, step: string, since: number = failureCount): E {
  // Only an object can be the key of a `WeakMap`.
  if (Object(error) === error && (failedSteps.get(error as object)?.at ?? 0) <= since) {
    failedSteps.set(error as object, { step, at: ++failureCount });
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
  return failedSteps.get(error as object)?.step;
}

/** Whether the value is a promise or any other thenable. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** A step's name is its function's; one that has none is known by its place. */
export function nameAt(steps: readonly Step[], index: number): string {
  return steps[index].name || `step ${index + 1}`;
}

/** Calls the step, with a new record on the message; see `callers.ts`. */
export function callStep<R>(step: (msg: MutableMsg) => R, msg: MutableMsg): R {
  msg[ENTRY] = { step };
  return step(msg);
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
  const since = failureCount;
  let index = 0;
  try {
    for (; index < steps.length; index++) {
      const result = callStep(steps[index], msg);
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
    throw noteFailedStep(error, nameAt(steps, index), since);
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
      const pause = msg[SCOPE]?.checkpoint?.();
      if (pause) await pause;
      result = callStep(steps[++index], msg);
    }
  } catch (error) {
    throw noteFailedStep(error, nameAt(steps, index), since);
  }
}
