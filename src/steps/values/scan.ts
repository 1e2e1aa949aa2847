import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable, type Step } from "../../core/run_steps.ts";
import { type Scope, throwIfAborted } from "../../core/scope.ts";
import { ABANDONED_TASK_WAIT_MS, abortReason, raceAbort } from "../../internal/async/abort.ts";
import { WaitingRoom } from "../../internal/async/waiting_room.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireFunction } from "../../internal/options.ts";

/**
 * Keeps running state across messages, and makes it the value. Calls to `fn` never overlap, and
 * one that fails leaves the state as it was.
 *
 * A call that has timed out holds up the next for at most a minute, and its result is ignored.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, scan } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<number>(), scan((sum, amount) => sum + amount, 0));
 * ```
 */
export function scan<T, S, C = unknown>(
  fn: (state: S, value: T, msg: MutableMsg<T, C>) => S,
  seed: S,
): (msg: MutableMsg<T, C>) => MutableMsg<S>;
/** The same, with a callback that returns a promise. */
export function scan<T, S, C = unknown>(
  fn: (state: S, value: T, msg: MutableMsg<T, C>) => PromiseLike<S> | S,
  seed: S,
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<S>> | MutableMsg<S>;
export function scan(
  fn: (state: unknown, value: unknown, msg: MutableMsg) => unknown,
  seed: unknown,
): Step {
  requireFunction("scan: the callback", fn);
  let state = seed;
  const room = new WaitingRoom();
  /** The call that is running, or the message whose turn is next. */
  let turn: { scope: Scope } | undefined;

  function takeTurn(msg: MutableMsg): unknown {
    const own = turn = { scope: scopeOf(msg) };
    const end = () => void (turn === own && passTurn());
    const keep = (value: unknown) => {
      // The late result of work that was given up is ignored.
      throwIfAborted(own.scope);
      msg.value = state = value;
      return msg;
    };
    let next;
    try {
      throwIfAborted(own.scope);
      next = fn(state, msg.value, msg);
      if (!isThenable(next)) return keep(next);
    } finally {
      if (!isThenable(next)) end();
    }
    const work = Promise.resolve(next).then(keep);
    work.then(end, end);
    return raceAbort(own.scope, work);
  }

  function passTurn(): void {
    const [waiter] = room.take(1);
    turn = waiter && { scope: scopeOf(waiter.msg) };
    waiter?.resolve(waiter.msg);
  }

  /** A call that was given up on may never end, so it holds up the others only for so long. */
  function watchTurn(): void {
    const watched = turn;
    room.wakeIn(ABANDONED_TASK_WAIT_MS, () => {
      if (turn && turn === watched && abortReason(turn.scope)) passTurn();
      watchTurn();
    });
  }

  return defineStep("scan", (msg) => {
    if (!turn) return takeTurn(msg);
    const waited = room.join(msg);
    watchTurn();
    return waited.then(takeTurn);
  }, { detail: fn.name });
}
