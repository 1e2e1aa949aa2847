import type { Bucket, Connection } from "../../src/internal/connection.ts";
import type { JetStreamOptions } from "../../src/jetstream/manager.ts";
import { EXIT, Failure } from "./failure.ts";

/** Opens a KV bucket that must exist. */
export async function openBucket(
  nc: Connection,
  name: string,
  options: JetStreamOptions,
): Promise<Bucket> {
  const { jetstream } = await import("@nats-io/jetstream");
  const { Kvm } = await import("@nats-io/kv");
  // The connection may be typed for another copy of nats-core.
  const bucket = await new Kvm(jetstream(nc as never, { ...options })).open(name);
  await bucket.status().catch((error) => {
    if (error?.name !== "StreamNotFoundError") throw error;
    throw new Failure(
      EXIT.setup,
      `there is no KV bucket ${name}; create it, as with: nats kv add ${name}`,
    );
  });
  return bucket;
}
