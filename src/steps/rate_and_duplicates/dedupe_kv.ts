/**
 * The dedupe entry, a stored format. Its key is `mp1.` and the SHA-256 of the JSON text
 * `[name, key, parts]`. Its value is `{"v":1,"state":"running"|"done","until":<Unix ms>}`.
 */

import { sleep } from "../../internal/async/abort.ts";
import type { Bucket } from "../../internal/connection.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { messageOf } from "../../internal/text/show.ts";
import { type Claim, type Claimer, digest } from "./dedupe_memory.ts";

interface Entry {
  v: number;
  state: "running" | "done";
  until: number;
}

function entry(state: Entry["state"], forMs: number): Uint8Array {
  return toBytes(JSON.stringify({ v: 1, state, until: Date.now() + forMs }));
}

function readEntry(key: string, bytes: Uint8Array): Entry {
  try {
    const read = JSON.parse(decodeText(bytes));
    if (read.v === 1) return read;
  } catch { /* refused below */ }
  throw new Error(`dedupe: the bucket's entry ${key} is not of version 1`);
}

/** Shares keys through a bucket. A claim is a lease, so a crash frees its key after `leaseMs`. */
export function kvClaimer(bucket: Bucket, ttlMs: number, leaseMs: number): Claimer {
  function hold(key: string, revision: number): Claim {
    let latest = Promise.resolve(revision);
    const write = (data: Uint8Array) =>
      latest = latest.then((known) => bucket.update(key, data, known).catch(() => known));
    const renewal = setInterval(() => write(entry("running", leaseMs)), leaseMs / 3);
    return {
      async settle(done) {
        clearInterval(renewal);
        await (done ? latest : write(entry("running", -leaseMs)));
        // The work is done. To fail the message for want of a mark would make sure of a double.
        if (done) await bucket.put(key, entry("done", ttlMs)).catch(() => {});
      },
    };
  }

  return async (text, scope) => {
    const key = `mp1.${await digest(text)}`;
    for (let waitMs = 10;; waitMs = Math.min(waitMs * 2, 500)) {
      const stored = await bucket.get(key);
      const found = stored?.value.length ? readEntry(key, stored.value) : undefined;
      if (found && found.until > Date.now()) {
        if (found.state === "done") return undefined;
      } else {
        const lease = entry("running", leaseMs);
        try {
          return hold(
            key,
            await (stored ? bucket.update(key, lease, stored.revision) : bucket.create(key, lease)),
          );
        } catch (error) {
          if (!/wrong last sequence/.test(messageOf(error))) throw error;
        }
      }
      await sleep(scope, waitMs);
    }
  };
}
