import { isUnanswered, markNatsFault } from "../nats_fault/nats_fault.ts";
import { messageOf } from "../text/show.ts";

/** The transient error for a call to a bucket or an object store that has failed. */
export function storeError(owner: string, cause: unknown): Error {
  const error = new Error(`${owner}: the store failed: ${messageOf(cause)}`, { cause });
  return markNatsFault(error, () => isUnanswered(cause));
}
