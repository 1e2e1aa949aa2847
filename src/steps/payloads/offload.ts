import type { Msg } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import { defineStep } from "../../internal/define_step.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import { requireCount, requireMethods, requireOptions } from "../../internal/options.ts";
import { digest } from "../../internal/store/keys.ts";
import {
  checkChunks,
  describedDigest,
  type Description,
  Objects,
  objectStoreError,
} from "./objects.ts";
import { isReference, type ObjectStore, writeReference } from "./reference.ts";

/** Options for {@linkcode offload}. */
export interface OffloadOptions {
  /** A NATS object store. Its TTL says how long payloads last. */
  store: ObjectStore;
  /**
   * A payload of more bytes than this is moved.
   * @default 524288
   */
  overBytes?: number;
}

/** An object is written again once it has used this much of its TTL. */
const STALE_SHARE = 0.1;

/**
 * Moves a large payload into an object store, and leaves a reference, which `restore` reads.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { type Connection, type ObjectStore, offload, publish } from "@msgpipe/msgpipe/steps";
 *
 * const sending = (nc: Connection, store: ObjectStore) =>
 *   new Pipeline(offload({ store }), publish(nc, "scans"));
 * ```
 */
export function offload(options: OffloadOptions): (msg: Msg) => Promise<MutableMsg> {
  requireOptions("offload", options, ["store", "overBytes"]);
  const { store, overBytes = 512 * 1024 } = options;
  requireMethods("offload: store", store, "info", "putBlob", "status");
  requireCount("offload: overBytes", overBytes, 0);
  /** By name, the objects that are being written. */
  const writing = new Map<string, Promise<void>>();

  const objects = Objects.in(store);

  /** A second write removes the first one's chunks, under whoever reads them, so it is avoided. */
  async function isKept(name: string, info: Description): Promise<boolean> {
    if (info.deleted || info.digest !== describedDigest(name)) return false;
    const { isWhole, ttl } = await checkChunks(store, info);
    return isWhole && (!ttl || Date.now() - Date.parse(info.mtime) < ttl / 1e6 * STALE_SHARE);
  }

  async function write(name: string, data: Uint8Array): Promise<void> {
    try {
      const info = await store.info(name) as Description | null;
      if (info && await isKept(name, info)) return;
      await (objects ? objects.write(name, data, info) : store.putBlob({ name }, data));
    } catch (error) {
      throw objectStoreError("offload", store, error);
    } finally {
      writing.delete(name);
    }
  }

  return defineStep("offload", async (msg) => {
    const { data } = msg;
    // A payload that only looks like a reference is moved too, so that `restore` gives it back.
    if (data.length <= overBytes && !isReference(data)) return msg;
    const sha256 = await digest(data);
    const scope = scopeOf(msg);
    throwIfAborted(scope);
    if (!writing.has(sha256)) writing.set(sha256, write(sha256, data));
    await unlessAborted(scope, waitForNats(scope, writing.get(sha256)!));
    msg.data = writeReference({ sha256, bytes: data.length });
    return msg;
  }, { detail: `over ${overBytes} bytes` });
}
