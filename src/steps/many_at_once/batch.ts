import { defineStep } from "../../internal/define_step.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import {
  requireCount,
  requireDelay,
  requireFunction,
  requireOptions,
} from "../../internal/options.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { type Waiter, WaitingRoom } from "../../internal/async/waiting_room.ts";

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

/**
 * Hands messages to `flush` in groups, and resolves each when its group is written. If `flush`
 * throws `Rejected`, the group is tried again one message at a time. A batch fills only when
 * messages run side by side.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { batch, json } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json(), batch((msgs) => console.log(msgs.map((m) => m.value)), { size: 100, ms: 50 }));
 * ```
 */
export function batch<T>(
  flush: (msgs: MutableMsg<T>[]) => unknown,
  options: BatchOptions,
): (msg: MutableMsg<T>) => Promise<MutableMsg<T>> {
  requireFunction("batch: flush", flush);
  requireOptions("batch", options, ["size", "ms"]);
  const { size, ms = 50 } = options;
  requireCount("batch: size", size);
  requireDelay("batch: ms", ms, 0);

  async function write(group: Waiter[]): Promise<void> {
    try {
      if (group.length === 1) throwIfAborted(group[0].msg[SCOPE]);
      await flush(group.map(({ msg }) => msg as MutableMsg<T>));
      for (const { msg, resolve } of group) resolve(msg);
    } catch (error) {
      for (const waiter of group) {
        if (error instanceof Rejected && group.length > 1) await write([waiter]);
        else waiter.reject(error);
      }
    }
  }

  const room = new WaitingRoom();
  const send = () => write(room.take(size));
  return defineStep("batch", (msg) => {
    const written = room.join(msg);
    if (room.size >= size) send();
    else room.wakeIn(ms, send);
    return written;
  }, { detail: `${size}`, fills: size });
}
