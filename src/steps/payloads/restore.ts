import type { Msg } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Scope } from "../../core/scope.ts";
import { abortReason, unlessAborted } from "../../internal/async/abort.ts";
import { defineStep } from "../../internal/define_step.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import { requireCount, requireMethods, requireOptions } from "../../internal/options.ts";
import { digest } from "../../internal/store/keys.ts";
import { storeError } from "../../internal/store/store_error.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isReference, type ObjectStore, readReference, type Reference } from "./reference.ts";

/** Options for {@linkcode restore}. */
export interface RestoreOptions {
  /** The object store that `offload` wrote to. */
  store: ObjectStore;
  /**
   * A larger payload is `Rejected` with code 413, unread.
   * @default 67108864
   */
  maxBytes?: number;
}

/** The client waits for ever for chunks that have been removed. */
const SILENCE_MS = 10_000;

/**
 * Brings back a payload that `offload` has moved, and passes other messages as they are. An object
 * that is gone is `Rejected` with code 410, and one that was changed with 422.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, type ObjectStore, restore } from "@msgpipe/msgpipe/steps";
 *
 * const receiving = (store: ObjectStore) => new Pipeline(restore({ store }), json());
 * ```
 */
export function restore(options: RestoreOptions): (msg: Msg) => Promise<MutableMsg> {
  requireOptions("restore", options, ["store", "maxBytes"]);
  const { store, maxBytes = 64 * 1024 * 1024 } = options;
  requireMethods("restore: store", store, "get", "info");
  requireCount("restore: maxBytes", maxBytes);

  async function fetchObject({ sha256, bytes }: Reference, scope: Scope): Promise<Uint8Array> {
    const gone = () => new Rejected(410, `restore: the object ${sha256} is gone from the store`);
    const changed = () => new Rejected(422, `restore: the object ${sha256} has been changed`);
    const object = await waitForNats(scope, store.get(sha256));
    if (!object) throw gone();
    // The same error comes through `data`.
    object.error.catch(() => {});
    const reader = object.data.getReader();
    let data;
    try {
      if (object.info.size === bytes) data = await readAll(reader, bytes, scope);
    } catch (error) {
      if (abortReason(scope)) throw error;
      // It may have been removed, or written again, while it was read.
      const now = await waitForNats(scope, store.info(sha256));
      if (!now || now.deleted) throw gone();
      if (now.nuid !== object.info.nuid || !/corrupt/.test(messageOf(error))) throw error;
    } finally {
      reader.cancel().catch(() => {});
    }
    if (!data || await digest(data) !== sha256) throw changed();
    return data;
  }

  return defineStep("restore", async (msg) => {
    if (!isReference(msg.data)) return msg;
    const reference = readReference(msg.data);
    if (reference.bytes > maxBytes) {
      const text = `the payload is ${reference.bytes} bytes; maxBytes is ${maxBytes}`;
      throw new Rejected(413, `restore: ${text}`);
    }
    const scope = scopeOf(msg);
    msg.data = await fetchObject(reference, scope).catch((error) => {
      throw error instanceof Rejected || abortReason(scope) ? error : storeError("restore", error);
    });
    return msg;
  });
}

/** Returns `undefined` if there are more bytes than that. */
async function readAll(
  reader: ReadableStreamDefaultReader<Uint8Array>,
  bytes: number,
  scope: Scope,
): Promise<Uint8Array | undefined> {
  const whole = new Uint8Array(bytes);
  let filled = 0;
  let filledEarlier = -1;
  let isSilent = false;
  const watch = setInterval(() => {
    if (filled === filledEarlier) {
      isSilent = true;
      reader.cancel().catch(() => {});
    }
    filledEarlier = filled;
  }, SILENCE_MS / 2);
  try {
    for (;;) {
      const { done, value } = await unlessAborted(scope, waitForNats(scope, reader.read()));
      if (isSilent) throw new Error(`it stopped after ${filled} of ${bytes} bytes`);
      if (done) return whole;
      if (filled + value.length > bytes) return undefined;
      whole.set(value, filled);
      filled += value.length;
    }
  } finally {
    clearInterval(watch);
  }
}
