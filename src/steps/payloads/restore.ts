import type { Msg } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Scope } from "../../core/scope.ts";
import { abortReason, unlessAborted } from "../../internal/async/abort.ts";
import { defineStep } from "../../internal/define_step.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import { requireCount, requireMethods, requireOptions } from "../../internal/options.ts";
import { digest } from "../../internal/store/keys.ts";
import { messageOf } from "../../internal/text/show.ts";
import { type Description, Objects, objectStoreError } from "./objects.ts";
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

  const objects = Objects.in(store);

  return defineStep("restore", async (msg) => {
    if (!isReference(msg.data)) return msg;
    const reference = readReference(msg.data);
    if (reference.bytes > maxBytes) {
      const text = `the payload is ${reference.bytes} bytes; maxBytes is ${maxBytes}`;
      throw new Rejected(413, `restore: ${text}`);
    }
    const scope = scopeOf(msg);
    const reading = objects
      ? readChunks(store, objects, reference, scope)
      : readThroughGet(store, reference, scope);
    const data = await reading.catch((error) => {
      const isOurs = error instanceof Rejected || abortReason(scope);
      throw isOurs ? error : objectStoreError("restore", store, error);
    });
    if (!data || await digest(data) !== reference.sha256) {
      throw new Rejected(422, `restore: the object ${reference.sha256} has been changed`);
    }
    msg.data = data;
    return msg;
  });
}

function gone(sha256: string): Rejected {
  return new Rejected(410, `restore: the object ${sha256} is gone from the store`);
}

/** Returns `undefined` for an object of another size. */
async function readChunks(
  store: ObjectStore,
  objects: Objects,
  { sha256, bytes }: Reference,
  scope: Scope,
): Promise<Uint8Array | undefined> {
  const ask = <T>(call: Promise<T>) => unlessAborted(scope, waitForNats(scope, call));
  // Chunks go missing when the object is removed, or written again, while it is read.
  let earlier: { nuid: string; filled: number } | undefined;
  for (;;) {
    const info = await ask(store.info(sha256)) as Description | null;
    if (!info || info.deleted) throw gone(sha256);
    if (info.options?.link) return readThroughGet(store, { sha256, bytes }, scope);
    if (info.size !== bytes) return undefined;
    if (info.nuid === earlier?.nuid) throw stoppedAfter(earlier.filled, bytes);
    const { data, filled } = await objects.read(info, ask);
    if (filled >= bytes) return filled === bytes ? data : undefined;
    earlier = { nuid: info.nuid, filled };
  }
}

function stoppedAfter(filled: number, bytes: number): Error {
  return new Error(`it stopped after ${filled} of ${bytes} bytes`);
}

/** The same, for a link to another object, or a store that is not the client's own. */
async function readThroughGet(
  store: ObjectStore,
  { sha256, bytes }: Reference,
  scope: Scope,
): Promise<Uint8Array | undefined> {
  const object = await waitForNats(scope, store.get(sha256));
  if (!object) throw gone(sha256);
  // The same error comes through `data`.
  object.error.catch(() => {});
  const reader = object.data.getReader();
  try {
    if (object.info.size === bytes) return await readAll(reader, bytes, scope);
  } catch (error) {
    if (abortReason(scope)) throw error;
    // It may have been removed, or written again, while it was read.
    const now = await waitForNats(scope, store.info(sha256));
    if (!now || now.deleted) throw gone(sha256);
    if (now.nuid !== object.info.nuid || !/corrupt/.test(messageOf(error))) throw error;
  } finally {
    reader.cancel().catch(() => {});
  }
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
      if (isSilent) throw stoppedAfter(filled, bytes);
      if (done) return whole;
      if (filled + value.length > bytes) return undefined;
      whole.set(value, filled);
      filled += value.length;
    }
  } finally {
    clearInterval(watch);
  }
}
