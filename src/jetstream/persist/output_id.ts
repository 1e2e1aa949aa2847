/**
 * The output id, a stored format:
 * `mp1.<stream>.<consumer>.<sequence>.<stored at, Unix µs>.<path>.<ordinal>.<destination>`.
 * Only the destination can hold a dot. The time tells a recreated stream from its namesake.
 */

import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import type { Scope } from "../../core/scope.ts";
import { rootOf } from "../../internal/async/abort.ts";
import { inRivalAttempts, type Place } from "../../internal/place.ts";

/** An output that this delivery has made. */
interface Output {
  scope: Scope;
  place: Place;
  data: Uint8Array;
  headers: Incoming["headers"];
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

/** The id for sending it to `subject`, or `undefined` if the message is not from a stream. */
export function outputId(subject: string, output: Output): string | undefined {
  const { scope } = output;
  const info = (scope.source as Partial<js.JsMsg> | undefined)?.info;
  if (!info?.streamSequence) return undefined;
  const { path } = output.place;
  const ordinal = claimOrdinal(scope.source!, `${path}.${subject}`, output);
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
  const repeated = earlier.findIndex((other) => repeats(output, other));
  const ordinal = repeated < 0 ? earlier.length : repeated;
  earlier[ordinal] = output;
  return ordinal;
}

/** Whether it is another attempt's output, or the same message from another run of a pipeline. */
function repeats(a: Output, b: Output): boolean {
  if (rootOf(a.scope) === rootOf(b.scope)) return inRivalAttempts(a.place, b.place);
  return a.data.length === b.data.length && a.data.every((byte, at) => byte === b.data[at]) &&
    lastingHeaders(a) === lastingHeaders(b);
}

/** As text, the headers but for those that are made anew in each run. */
function lastingHeaders({ headers }: Output): string {
  const anew = /^(?:nats-msg-id|correlation-id|traceparent|tracestate)$/i;
  return JSON.stringify([...headers ?? []].filter(([name]) => !anew.test(name)));
}
