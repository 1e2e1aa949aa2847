/** What is known of where a failure happened, beyond the step's name that `failedStep` gives. */

import { Dropped } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { isThenable } from "../core/run_steps.ts";

/** Where one message failed. Of each kind, the innermost is kept. */
export interface FailureSite {
  /** The pattern of the route that it had taken. */
  route?: string;
  /** The name of the callback that threw. */
  callback?: string;
  /** The name that `named` gave. */
  named?: string;
  /** Whether `logger` has written it to the console. */
  logged?: boolean;
  /** Set by `logger`: writes that the message has become a dead letter. */
  logDeadLetter?: (() => unknown) | undefined;
  /** For an error of the runner itself: whether the runner ends with it. */
  endsRunner?: boolean;
}

/** By error and then by the message as it arrived, since one error may fail many messages. */
const sites = /* @__PURE__ */ new WeakMap<object, WeakMap<object, FailureSite>>();

/** The record of this failure of this message, to read or to add to. */
export function failureSite(error: unknown, source: object | undefined): FailureSite {
  if (Object(error) !== error) return {};
  if (!sites.has(error as object)) sites.set(error as object, new WeakMap());
  const bySource = sites.get(error as object)!;
  const key = source ?? error as object;
  if (!bySource.has(key)) bySource.set(key, {});
  return bySource.get(key)!;
}

/** The same step, which first tells `note` of what it throws or rejects with. */
export function noting<R>(
  step: (msg: MutableMsg) => R,
  note: (site: FailureSite, error: unknown) => void,
): (msg: MutableMsg) => R {
  function fail(error: unknown, msg: MutableMsg): never {
    if (!(error instanceof Dropped)) note(failureSite(error, msg.source), error);
    throw error;
  }
  return (msg) => {
    try {
      const result = step(msg);
      if (!isThenable(result)) return result;
      return Promise.resolve(result).catch((error) => fail(error, msg)) as R;
    } catch (error) {
      fail(error, msg);
    }
  };
}
