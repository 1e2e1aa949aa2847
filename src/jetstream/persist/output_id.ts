/**
 * The output id, a stored format that `docs/formats.md` describes:
 * `<mp1 or mp2>.<stream>.<consumer>.<sequence>.<stored at, Unix
 * µs>.<path>.<ordinal>.<destination>`. Only the destination can hold a dot. The time tells a
 * recreated stream from its namesake.
 */

import type * as js from "@nats-io/jetstream";
import type { MsgHdrs } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Scope } from "../../core/scope.ts";
import { rootOf } from "../../internal/async/abort.ts";
import { deliveryOf } from "../../internal/step_path/branching.ts";
import { stepPathOf } from "../../internal/step_path/step_path.ts";
import { toBytes } from "../../internal/text/bytes.ts";

/** An ordinal that a run of a pipeline has taken. */
interface Claim {
  run: Scope;
  /** The ordinal that the run counted for itself. */
  counted: number;
  fingerprint: string;
}

/**
 * By stored message, the claims to each path and destination. A user's loop may give one delivery
 * to several pipelines, and each of those counts its outputs from zero. Their runs share nothing
 * but the client's message, which is not ours to add a field to.
 */
const claims = /* @__PURE__ */ new WeakMap<object, Map<string, Claim[]>>();

/** Names one stored message as one consumer sees it, the same on every redelivery. */
export function deliveryId(info: js.DeliveryInfo): string {
  const micros = digitsOf(Math.floor(info.timestampNanos / 1000));
  return `${info.stream}.${info.consumer}.${info.streamSequence}.${micros}`;
}

/** As `String`, which is slow for a number beyond 32 bits. So this writes it in two parts. */
function digitsOf(whole: number): string {
  const high = Math.floor(whole / 1e8);
  if (high < 1 || !Number.isSafeInteger(whole)) return String(whole);
  // The added digit keeps the zeros that the lower part begins with.
  return high + String(1e8 + (whole - high * 1e8 | 0)).slice(1);
}

/** The id for sending the message to `subject`, or `undefined` if it is not from a stream. */
export function outputId(
  msg: MutableMsg,
  subject: string,
  headers: MsgHdrs | undefined,
): string | undefined {
  const info = deliveryOf(msg) as js.DeliveryInfo | undefined;
  const { source } = scopeOf(msg);
  if (!info) return refuseOtherCopy(source);
  const stepPath = stepPathOf(msg);
  const run = rootOf(scopeOf(msg));
  const counted = stepPath.countOutput(subject);

  // Under `consume` there is one run, so no claims are kept. A step may still start another from
  // `msg.source`; the label `r` keeps that one apart.
  const { runnerScope } = source as { runnerScope?: Scope };
  const isSideRun = runnerScope !== undefined && runnerScope !== run;
  const isShort = !isSideRun && stepPath.hasShortId(subject);
  const version = isShort ? "mp1" : "mp2";
  const path = isShort ? stepPath.short : (isSideRun ? "r" : "") + stepPath.long;
  const ordinal = runnerScope === run ? counted : claimOrdinal(
    source!,
    `${version}.${path}.${subject}`,
    { run, counted, fingerprint: fingerprintOf(msg.data, headers) },
  );
  return `${version}.${deliveryId(info)}.${path}.${ordinal}.${subject}`;
}

/** The ordinal of an earlier attempt at this output, or else the first that is free. */
function claimOrdinal(source: object, key: string, claim: Claim): number {
  if (!claims.has(source)) claims.set(source, new Map());
  const taken = claims.get(source)!.get(key) ?? [];
  claims.get(source)!.set(key, taken);
  let ordinal = taken.findIndex((other) =>
    other?.run === claim.run && other.counted === claim.counted
  );
  if (ordinal < 0) {
    ordinal = taken.findIndex((other) =>
      other?.run !== claim.run && other?.fingerprint === claim.fingerprint
    );
  }
  if (ordinal < 0) ordinal = Math.max(claim.counted, taken.length);
  taken[ordinal] = claim;
  return ordinal;
}

/** A 64-bit hash of the payload and the headers, but for those that differ in each run. */
export function fingerprintOf(data: Uint8Array, headers: MsgHdrs | undefined): string {
  const varying = /^(?:nats-msg-id|correlation-id|traceparent|tracestate)$/i;
  const lasting = JSON.stringify([...headers ?? []].filter(([name]) => !varying.test(name)));
  let a = 1, b = 2;
  for (const bytes of [toBytes(lasting), data]) {
    for (let at = 0; at < bytes.length; at++) {
      a = Math.imul(a ^ bytes[at], 0x01000193);
      b = Math.imul((b << 13 | b >>> 19) ^ bytes[at], 0x5bd1e995);
    }
  }
  return `${data.length}.${a}.${b}`;
}

/** A message of another copy of msgpipe hides its step path, so its outputs could be duplicated. */
function refuseOtherCopy(source: unknown): undefined {
  if (!(source as MutableMsg | undefined)?.source) return;
  if (!deliveryOf(source as MutableMsg)) return refuseOtherCopy((source as MutableMsg).source);
  throw new TypeError(
    "persist was given a message of a second copy of msgpipe, and cannot derive its id; " +
      "make all imports resolve to one copy (npm ls @msgpipe/msgpipe lists them), or pass id",
  );
}
