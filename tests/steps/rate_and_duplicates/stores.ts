import { Kvm } from "@nats-io/kv";
import type { Bucket } from "@msgpipe/msgpipe/steps";
import { testStore, type TestStoreOptions } from "@msgpipe/msgpipe/testing";
import { setUp } from "../../support/nats.ts";

/** Makes the test twice: on a real bucket, and on `testStore`. */
export function testOnBothStores(
  name: string,
  body: (store: Bucket) => Promise<void>,
  options: TestStoreOptions = {},
): void {
  Deno.test(`${name} (a real bucket)`, async () => {
    await using t = await setUp();
    const { ttlMs: ttl, maxValueBytes: maxValueSize } = options;
    await body(await new Kvm(t.nc).create("jobs", { ttl, maxValueSize }));
  });
  Deno.test(`${name} (testStore)`, () => body(testStore(options)));
}

/** The same bucket behind a link that a test can break. `fault` is asked at each call. */
export function unreliable(
  store: Bucket,
  fault: (method: keyof Bucket) => "refused" | "unacked" | undefined | false,
): Bucket {
  const through = (method: keyof Bucket) => async (...args: unknown[]) => {
    const kind = fault(method);
    const result = kind === "refused" || await Reflect.apply(store[method], store, args);
    if (kind) throw new Error("timeout");
    return result;
  };
  return {
    get: through("get"),
    create: through("create"),
    update: through("update"),
    put: through("put"),
  };
}
