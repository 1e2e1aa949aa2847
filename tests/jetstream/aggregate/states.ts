import type { Bucket } from "@msgpipe/msgpipe/jetstream";
import { entryId, entryKey } from "../../../src/internal/store/keys.ts";
import { readFromLeader } from "../../../src/internal/store/leader_read.ts";

/** The state that the bucket holds for a key of `aggregate`. */
export async function stateIn(store: Bucket, key: string, name = "sum") {
  const entry = await readFromLeader(store, await entryKey(entryId(name, key, "aggregate")));
  return entry ? JSON.parse(new TextDecoder().decode(entry.value)).state : undefined;
}
