import type { MutableMsg } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import type { SameValue } from "../../core/step_flow.ts";
import { abortReason } from "../../internal/async/abort.ts";
import { type Waiter, WaitingRoom } from "../../internal/async/waiting_room.ts";
import { defineStep } from "../../internal/define_step.ts";
import {
  requireCount,
  requireDelay,
  requireFunction,
  requireOptions,
} from "../../internal/options.ts";
import { type RunnerContext, runnerOf } from "../../internal/runner_facts.ts";
import { isFinal } from "../failure/failures.ts";

/** Options for {@linkcode batch}. */
export interface BatchOptions {
  /** How many messages fill a batch. */
  size: number;
  /**
   * How long a batch may wait to fill, in milliseconds.
   * @default 50
   */
  ms?: number;
}

/** How often a batch that waits for an earlier one looks whether that was given up on. */
const RECHECK_MS = 100;

/**
 * Hands messages to `flush` in groups, and resolves each when its group is written. If `flush`
 * throws `Rejected` or `Dropped`, the group is tried again one message at a time. So it is after any
 * other error under `outage` or `ordered`, unless `isDown` claims it or NATS is at fault. A batch fills
 * only when messages run side by side.
 *
 * `Dropped` then ends only a message for which it is thrown again on its own.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { batch, json } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json(), batch((msgs) => console.log(msgs.map((m) => m.value)), { size: 100, ms: 50 }));
 * ```
 */
export function batch<T, C = unknown>(
  flush: (msgs: MutableMsg<T, C>[]) => unknown,
  options: BatchOptions,
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<T> & SameValue> {
  requireFunction("batch: flush", flush);
  requireOptions("batch", options, ["size", "ms"]);
  const { size, ms = 50 } = options;
  requireCount("batch: size", size);
  requireDelay("batch: ms", ms, 0);

  const room = new WaitingRoom();
  /** The batches that `flush` is working on. */
  const writing = new Set<Waiter[]>();
  /** Whether the messages in the room have waited `ms`, and now wait only for an earlier batch. */
  let overdue = false;
  let watchedRunner: RunnerContext | undefined;

  async function write(group: Waiter[]): Promise<void> {
    try {
      if (group.length === 1) throwIfAborted(group[0].msg[SCOPE]);
      await flush(group.map(({ msg }) => msg as MutableMsg<T, C>));
      for (const { msg, resolve } of group) resolve(msg);
    } catch (error) {
      const { msg } = group[0];
      const splits = group.length > 1 &&
        (isFinal(error) || await runnerOf(msg)?.triesAlone?.(error, msg));
      for (const waiter of group) {
        if (splits) await write([waiter]);
        else waiter.reject(error);
      }
    }
  }

  async function send(): Promise<void> {
    const group = room.take(size);
    overdue = false;
    if (group.length === 0) return;
    writing.add(group);
    await write(group);
    writing.delete(group);
    if (overdue) sendUnfilled();
  }

  /**
   * A batch that is not full waits for earlier ones while no more than `size` messages are in the
   * step. So with a `concurrency` of `size`, no two writes overlap.
   */
  function sendUnfilled(): void {
    const ahead = [...writing].flat().filter(({ msg }) => !abortReason(msg[SCOPE])).length;
    overdue = ahead > 0 && ahead + room.size <= size;
    if (overdue) room.wakeIn(RECHECK_MS, sendUnfilled);
    else send();
  }

  return defineStep("batch", (msg) => {
    const runner = runnerOf(msg);
    if (runner && runner !== watchedRunner) {
      watchedRunner = runner;
      runner.intakeEnded.addEventListener("abort", sendUnfilled);
    }
    const written = room.join(msg);
    if (room.size >= size) send();
    else room.wakeIn(runner?.intakeEnded.aborted ? 0 : ms, sendUnfilled);
    return written;
  }, { detail: `${size}`, fills: size });
}
