/**
 * Reads a key's newest entry. A bucket from `Kvm.create` reads by direct get, which any replica
 * answers, and a replica may lack writes that the leader has already acknowledged.
 */

import type { Bucket } from "../connection.ts";
import { hasNoResponders } from "../nats_fault/nats_fault.ts";
import { warn } from "../options.ts";
import { messageOf } from "../text/show.ts";

type Entry = Awaited<ReturnType<Bucket["get"]>>;

/** The client's bucket has these private members. Any other store has neither. */
export interface ClientBucket extends Bucket {
  /** Whether `get` uses direct gets. If not, it asks the stream's leader. */
  direct?: boolean;
  /** The bucket's name. */
  bucket?: string;
}

/** The buckets whose user may not ask the leader. */
const denied = /* @__PURE__ */ new WeakSet<Bucket>();

/** How often a replica that lags is asked again, and the pause before each time. */
const REREADS = 100;
const REREAD_MS = 20;

/** As `bucket.get`, but the result includes every write that was acknowledged before the call. */
export async function readFromLeader(bucket: ClientBucket, key: string): Promise<Entry> {
  if (bucket.direct !== true) return bucket.get(key);
  if (denied.has(bucket)) return readAndCheck(bucket, key);
  // A view of the bucket, so that the user's own reads stay as they are.
  const view: ClientBucket = Object.create(bucket);
  view.direct = false;
  try {
    return await view.get(key);
  } catch (error) {
    if (/permissions violation for publish/i.test(messageOf(error))) noteDenial(bucket, error);
    // An account may import the direct gets of another, and no other part of its API.
    else if (!hasNoResponders(error)) throw error;
    return readAndCheck(bucket, key);
  }
}

function noteDenial(bucket: Bucket, error: unknown): void {
  if (denied.has(bucket)) return;
  denied.add(bucket);
  warn(`${messageOf(error)}; allow that subject, or each read of the bucket takes two requests`);
}

/** Reads from any replica, until the entry has the revision that the leader has. */
async function readAndCheck(bucket: Bucket, key: string): Promise<Entry> {
  for (let rereads = 0; rereads <= REREADS; rereads++) {
    const entry = await bucket.get(key);
    if (await revisionAtLeader(bucket, key) === (entry?.revision ?? 0)) return entry;
    await new Promise((resolve) => setTimeout(resolve, REREAD_MS));
  }
  const error = new Error(`no replica has caught up with the leader for the key ${key}`);
  throw Object.assign(error, { name: "TimeoutError" });
}

/**
 * The leader refuses a write that expects an impossible revision, and its error names the true one.
 * It names none while another write of the key is being replicated.
 */
async function revisionAtLeader(bucket: Bucket, key: string): Promise<number | undefined> {
  try {
    await bucket.update(key, new Uint8Array(), Number.MAX_SAFE_INTEGER);
  } catch (error) {
    const refusal = /wrong last sequence(?:: (\d+))?/.exec(messageOf(error));
    if (!refusal) throw error;
    if (refusal[1]) return Number(refusal[1]);
  }
}
