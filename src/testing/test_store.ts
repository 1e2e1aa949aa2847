import type { Bucket } from "../internal/connection.ts";
import { requireCount, requireOptions } from "../internal/options.ts";
import { testStores } from "../internal/store/test_stores.ts";

/** Options for {@linkcode testStore}. */
export interface TestStoreOptions {
  /** How long an entry lasts, in milliseconds. By default, for good. */
  ttlMs?: number;
  /**
   * The size of the largest value that it takes.
   * @default 1048576
   */
  maxValueBytes?: number;
}

/**
 * Makes a stand-in for a KV bucket, in memory, for `once`, `dedupe`, `rateLimit` and `aggregate`.
 *
 * @example
 * ```ts
 * import { once } from "@msgpipe/msgpipe/steps";
 * import { testMsg, testStore } from "@msgpipe/msgpipe/testing";
 * import { Pipeline } from "@msgpipe/msgpipe";
 *
 * const pipeline = new Pipeline(once("draw", Math.random, { store: testStore(), key: () => "a" }));
 * const [first, second] = [await pipeline.transform(testMsg()), await pipeline.transform(testMsg())];
 * console.log(first.context.draw === second.context.draw); // true
 * ```
 */
export function testStore(options: TestStoreOptions = {}): Bucket {
  requireOptions("testStore", options, ["ttlMs", "maxValueBytes"]);
  const { ttlMs = Infinity, maxValueBytes = 1024 * 1024 } = options;
  if (ttlMs !== Infinity) requireCount("testStore: ttlMs", ttlMs);
  requireCount("testStore: maxValueBytes", maxValueBytes);
  const entries = new Map<string, { value: Uint8Array; revision: number; until: number }>();
  let lastRevision = 0;

  /** As from a server, nothing happens before the call has returned. */
  async function reach(key: string): Promise<void> {
    await Promise.resolve();
    if (!/^[-/=\w]+(?:\.[-/=\w]+)*$/.test(key)) throw new Error(`invalid key: ${key}`);
    if (entries.has(key) && entries.get(key)!.until <= Date.now()) entries.delete(key);
  }

  async function write(key: string, data: Uint8Array, expected?: number): Promise<number> {
    const value = new Uint8Array(data);
    await reach(key);
    const current = entries.get(key)?.revision ?? 0;
    if (expected !== undefined && expected !== current) {
      throw new Error(`wrong last sequence: ${current}`);
    }
    if (value.length > maxValueBytes) throw new Error("message size exceeds maximum allowed");
    entries.set(key, { value, revision: ++lastRevision, until: Date.now() + ttlMs });
    return lastRevision;
  }

  const store: Bucket & { status(): Promise<{ ttl: number }> } = {
    async get(key) {
      await reach(key);
      const entry = entries.get(key);
      return entry ? { value: entry.value.slice(), revision: entry.revision } : null;
    },
    create: (key, data) => write(key, data, 0),
    update: write,
    put: (key, data) => write(key, data),
    status: () => Promise.resolve({ ttl: ttlMs === Infinity ? 0 : ttlMs }),
  };
  testStores.add(store);
  return store;
}
