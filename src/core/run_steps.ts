import type { Incoming } from "./client_types.ts";
import { blame, blameClock } from "./errors.ts";
import { MutableMsg, scopeOf } from "./mutable_msg.ts";
import { throwIfAborted } from "./scope.ts";
import { SCOPE } from "./state.ts";

/**
 * A step as the library calls it, with its types erased.
 * @internal
 */
export type Step = (msg: MutableMsg) => unknown;

/** Whether the value is a promise of any make. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** A step's name is its function's; one that has none is known by its place. */
export function nameAt(steps: readonly Step[], index: number): string {
  return steps[index].name || `step ${index + 1}`;
}

/** Makes what a step returned the successor of `msg`. */
function adopt(
  result: unknown,
  msg: MutableMsg,
  steps: readonly Step[],
  index: number,
): MutableMsg {
  const scope = scopeOf(msg);
  if (result instanceof MutableMsg && result[SCOPE] === scope) return result;
  if (!ArrayBuffer.isView((result as Incoming | undefined)?.data)) {
    throw new TypeError(`${nameAt(steps, index)} must return a message, not ${typeof result}`);
  }
  // A copy, because the step may hand the same message to every caller.
  const next = new MutableMsg(result as Incoming);
  // Reading the headers now keeps them apart from those of the delivery's source.
  next.headers;
  next.context = { ...msg.context, ...next.context };
  next[SCOPE] = scope;
  return next;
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
  const since = blameClock;
  let index = 0;
  try {
    for (; index < steps.length; index++) {
      const result = steps[index](msg);
      if (result === msg) continue;
      if (!isThenable(result)) msg = adopt(result, msg, steps, index);
      else if (!sync) return finishSteps(steps, msg, index, result, since);
      else {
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
      if (result !== msg) msg = adopt(result, msg, steps, index);
      if (index + 1 === steps.length) return msg;
      throwIfAborted(msg[SCOPE]);
      result = steps[++index](msg);
    }
  } catch (error) {
    throw blame(error, nameAt(steps, index), since);
  }
}
