import type { Bucket } from "../../internal/connection.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import { Entries } from "../../internal/store/entries.ts";
import { entryKey } from "../../internal/store/keys.ts";
import type { Claimer } from "./dedupe_memory.ts";
import { Lease, type LeaseEntry, takeLease } from "./lease.ts";
import { giveWayIfDue } from "./pending_mark.ts";

/** Shares keys through a bucket. A claim is a lease, so a crash frees its key after `leaseMs`. */
export function kvClaimer(bucket: Bucket, ttlMs: number, leaseMs: number): Claimer {
  const entries = new Entries<LeaseEntry>(
    "dedupe",
    bucket,
    Math.max(ttlMs, Math.ceil(leaseMs), 60_000),
  );
  return async (id, scope) => {
    const since = performance.now();
    const beforeWait = () => giveWayIfDue(scope, since);
    const lease = await takeLease(entries, await entryKey(id), leaseMs, scope, { beforeWait });
    if (!(lease instanceof Lease)) return undefined;
    return {
      stopRenewing: () => lease.stopRenewing(),
      async settle(done) {
        if (!done) return lease.release();
        // The work is done. Failing the message for lack of a mark would guarantee a duplicate.
        const marked = lease.finish({ state: "done", until: Date.now() + ttlMs });
        await waitForNats(scope, marked).catch(() => {});
      },
    };
  };
}
