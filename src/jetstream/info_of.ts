import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../core/client_types.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import { deliveryOf } from "../internal/step_path/branching.ts";

/** The client's facts of one delivery, such as `streamSequence` and `deliveryCount`. */
export type DeliveryInfo = js.DeliveryInfo;

/**
 * Where the message is stored and how often it was delivered, or `undefined` if it is not from a
 * stream.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { infoOf } from "@msgpipe/msgpipe/jetstream";
 * import { tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(tap((_, msg) => console.log(infoOf(msg)?.deliveryCount)));
 * ```
 */
export function infoOf(msg: Incoming): DeliveryInfo | undefined {
  return deliveryOf(msg instanceof MutableMsg ? msg : new MutableMsg(msg)) as DeliveryInfo;
}
