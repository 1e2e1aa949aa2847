import assert from "node:assert/strict";
import { readFromLeader } from "../../src/internal/store/leader_read.ts";
import { testOnBothStores } from "../steps/rate_and_duplicates/stores.ts";
import { bytes, until } from "../support/basics.ts";

testOnBothStores("a write that names a revision succeeds only on that revision", async (store) => {
  assert.equal(await readFromLeader(store, "a"), null);
  assert.equal(await store.create("a", bytes("1")), 1);
  assert.equal(await store.put("b.c", bytes("2")), 2);
  await assert.rejects(store.create("a", bytes("3")), /wrong last sequence: 1/);
  await assert.rejects(store.update("a", bytes("3"), 2), /wrong last sequence: 1/);
  await assert.rejects(store.update("none", bytes("3"), 2), /wrong last sequence: 0/);
  const raced = await Promise.allSettled(["4", "5"].map((n) => store.update("a", bytes(n), 1)));
  assert.deepEqual(raced.map(({ status }) => status), ["fulfilled", "rejected"]);
  const { value, revision } = (await readFromLeader(store, "a"))!;
  assert.deepEqual([[...value], revision], [[...bytes("4")], 3]);
});

testOnBothStores("a bad key, and a value that is too large, are refused", async (store) => {
  for (const key of ["", "a b", "a.*", ".a", "é"]) {
    await assert.rejects(store.put(key, bytes("1")), /invalid key/);
  }
  await assert.rejects(store.put("a", new Uint8Array(101)), /message size exceeds/);
  assert.equal(await readFromLeader(store, "a"), null);
}, { maxValueBytes: 100 });

testOnBothStores("an entry ends with its TTL, and its key is then free", async (store) => {
  await store.create("a", bytes("1"));
  await until(async () => await readFromLeader(store, "a") === null);
  assert.equal(await store.create("a", bytes("2")), 2);
}, { ttlMs: 100 });
