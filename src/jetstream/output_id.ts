/**
 * The output id, a stored format:
 * `mp1.<stream>.<consumer>.<sequence>.<stored at, Unix µs>.<path>.<ordinal>.<destination>`.
 * Only the destination can hold a dot. The time tells a recreated stream from its namesake.
 */

import type * as js from "@nats-io/jetstream";
import { pathOf, rootOf, type Scope } from "../core/scope.ts";

/** An output that this delivery has made. */
interface Output {
  scope: Scope;
  data: Uint8Array;
}

/** A delivery's outputs, by path and destination. */
export type Ledger = Map<string, Output[]>;

/** By source, because a user's loop may give one delivery to several pipelines. */
const ledgers = /* @__PURE__ */ new WeakMap<object, Ledger>();

/** Names one stored message as one consumer sees it, the same on every redelivery. */
export function deliveryId(info: js.DeliveryInfo): string {
  const micros = Math.floor(info.timestampNanos / 1000);
  return `${info.stream}.${info.consumer}.${info.streamSequence}.${micros}`;
}

/** The id for sending `data` to `subject`, or `undefined` if the message is not from a stream. */
export function outputId(scope: Scope, subject: string, data: Uint8Array): string | undefined {
  const info = (scope.source as Partial<js.JsMsg> | undefined)?.info;
  if (!info?.streamSequence) return undefined;
  const path = pathOf(scope);
  const ordinal = claimOrdinal(scope.source!, `${path}.${subject}`, { scope, data });
  return `mp1.${deliveryId(info)}.${path}.${ordinal}.${subject}`;
}

/** How many distinct outputs went before this one, on the same path to the same subject. */
function claimOrdinal(source: object, place: string, output: Output): number {
  // The messages of `consume` bring their own, which spares the collector a weak entry each.
  let ledger = (source as { outputs?: Ledger }).outputs ?? ledgers.get(source);
  if (!ledger) ledgers.set(source, ledger = new Map());
  const earlier = ledger.get(place);
  if (!earlier) {
    ledger.set(place, [output]);
    return 0;
  }
  // It repeats an output if that one's attempt failed, or an earlier run made the same bytes.
  const repeated = earlier.findIndex(({ scope, data }) =>
    isUndone(scope) || (rootOf(scope) !== rootOf(output.scope) && sameBytes(data, output.data))
  );
  const ordinal = repeated < 0 ? earlier.length : repeated;
  earlier[ordinal] = output;
  return ordinal;
}

function isUndone(scope: Scope | undefined): boolean {
  return !!scope && (scope.undone || isUndone(scope.parent));
}

function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, index) => byte === b[index]);
}
