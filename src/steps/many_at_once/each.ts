import type { Incoming } from "../../core/client_types.ts";
import { Dropped, Postponed, Rejected } from "../../core/errors.ts";
import { MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { failedStep, noteFailedStep } from "../../core/run_steps.ts";
import { SCOPE } from "../../core/state.ts";
import type { SameValue } from "../../core/step_flow.ts";
import type { PipelineFn } from "../../core/types.ts";
import { abortReason } from "../../internal/async/abort.ts";
import { Condition } from "../../internal/async/condition.ts";
import { requireUnread } from "../../internal/async/iterate.ts";
import { type Call, defineWrapper } from "../../internal/define_step.ts";
import { reworded } from "../../internal/error_reply.ts";
import { failureSite } from "../../internal/failure_site.ts";
import { type Item, loadItem } from "../../internal/item.ts";
import {
  requireCount,
  requireFunction,
  requireMethods,
  requireOptions,
} from "../../internal/options.ts";
import { forking } from "../../internal/step_path/forking.ts";
import { enter } from "../../internal/step_path/nesting.ts";
import { stepPathOf } from "../../internal/step_path/step_path.ts";
import type { Callback } from "../../internal/step_types.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { Savepoint, savepointOf } from "../../internal/transaction/savepoint.ts";
import { unlessDropped, worstOf } from "../failure/failures.ts";

/** Cuts a message whose value is a `T` into parts whose values are `P`. */
export interface Splitter<T, P> {
  /** The parts, which are asked for only as fast as they are worked on. */
  split: Callback<T, Iterable<Item<P>> | AsyncIterable<Item<P>>>;
}

/** Options for {@linkcode each}. */
export interface EachOptions<C = unknown> {
  /**
   * How many parts run at once.
   * @default 1
   */
  concurrency?: number;
  /**
   * Takes a part's failure, so that the other parts go on. If it throws `Dropped`, that ends the
   * part. If it throws anything else, the message fails.
   */
  onError?(error: Error & { part: number; line?: number }, part: MutableMsg<unknown, C>): unknown;
}

/**
 * Runs the step on each part of the message, and passes the message on when all are done. A part's
 * place, from 1, is `context.part`. `splitter` may also be a callback that returns the values.
 *
 * A part that is a value is encoded as its whole message is. A part's error is a new one, with
 * `part`, `line` and the original as `cause`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { each, items, json, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<number[]>(), each(items(), tap((n) => console.log(n)), { concurrency: 8 }));
 * ```
 */
export function each<T, P, C = unknown>(
  splitter: Splitter<NoInfer<T>, P> | Callback<T, Iterable<P> | AsyncIterable<P>, C>,
  step: PipelineFn<MutableMsg<NoInfer<P>, C>, Incoming>,
  options: EachOptions<NoInfer<C>> = {},
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<T> & SameValue> {
  if (typeof splitter !== "function") requireMethods("each: splitter", splitter, "split");
  requireOptions("each", options, ["concurrency", "onError"]);
  const { concurrency = 1, onError } = options;
  requireCount("each: concurrency", concurrency);
  if (onError !== undefined) requireFunction("each: onError", onError);

  async function runPart(call: Call, part: MutableMsg, item: Item, number: number): Promise<void> {
    // Taken before the step runs, so that its handler's ids do not depend on how far it gets.
    const home = stepPathOf(part).child("");
    scopeOf(part).part = home;
    part.reply = "";
    part.context.part = number;
    // With no handler, a part's failure is its message's, and nothing of that is kept.
    const savepoint = onError && new Savepoint(savepointOf(part));
    try {
      loadItem(part, item);
      await call(savepoint?.enter(part) ?? new MutableMsg(part));
      savepoint?.end(true);
    } catch (error) {
      savepoint?.endAfter(error);
      if (error instanceof Dropped) return;
      if (error instanceof Postponed) throw error;
      const partError = noteFailedStep(
        inPart(error, number, item?.line),
        failedStep(error) ?? "each",
      );
      Object.assign(failureSite(partError, scopeOf(part)), failureSite(error, scopeOf(part)));
      if (!onError || abortReason(part[SCOPE])) throw partError;
      const handled = async () =>
        await onError(partError, enter(part, home.child("c")) as MutableMsg<unknown, C>);
      await handled().catch(unlessDropped);
    }
  }

  const { fork, info: forkInfo } = forking("parts", [step]);
  const info = { ...forkInfo, flow: "wrap", fansOut: concurrency } as const;
  return defineWrapper("each", info, [{ step }], ([call]) => async (msg) => {
    const plain = typeof splitter === "function";
    const args = [msg.value as T, msg as MutableMsg<T, C>] as const;
    const parts = plain ? splitter(...args) : splitter.split(...args);
    if (
      typeof parts !== "object" || !parts ||
      !(Symbol.iterator in parts || Symbol.asyncIterator in parts)
    ) {
      throw new Rejected(400, `the parts must be a list or another iterable, not ${show(parts)}`);
    }
    requireUnread("each: the source of the parts", parts);
    const pathFor = fork(msg);
    const errors: unknown[] = [];
    let number = 0;
    let running = 0;
    const partEnded = new Condition();
    try {
      for await (const next of parts) {
        const pause = scopeOf(msg).checkpoint?.();
        if (pause) await pause;
        if (errors.length) break;
        running++;
        const part = enter(msg, pathFor(`p${++number}`));
        runPart(call, part, plain ? { value: next } : next as Item, number)
          .catch((error) => errors.push(error))
          .then(() => {
            running--;
            partEnded.notify();
          });
        if (running === concurrency) await partEnded.wait();
      }
    } catch (error) {
      errors.push(error);
    }
    while (running > 0) await partEnded.wait();
    if (errors.length) throw worstOf(errors);
    return msg;
  });
}

/** A new error of the same kind, because one error may fail many parts, as in a batch. */
function inPart(cause: unknown, part: number, line?: number): Error & { part: number } {
  const text = messageOf(cause);
  const where = line === undefined || text.startsWith("line ") ? "" : `, line ${line}`;
  const message = `part ${part}${where}: ${text}`;
  const error = cause instanceof Rejected
    ? reworded(cause, message)
    : new Error(message, { cause });
  return Object.assign(error, { part, line });
}
