import { headers, type Msg, type NatsConnection } from "@nats-io/nats-core";

/** Sends `count` messages with four headers through the server, and returns them undecoded. */
export async function receive(nc: NatsConnection, count: number, data: Uint8Array): Promise<Msg[]> {
  const four = headers();
  four.set("Content-Type", "application/json");
  four.set("Correlation-Id", "7f3c9a52-1b1e-4f0a-9d55-0c2f6e1a8b44");
  four.set("Tenant", "acme");
  four.set("Sent-By", "checkout");
  const messages: Msg[] = [];
  nc.subscribe("bench.in", { max: count, callback: (_, msg) => void messages.push(msg) });
  for (let i = 0; i < count; i++) {
    nc.publish("bench.in", data, { headers: four, reply: "bench.out" });
  }
  await nc.flush();
  if (messages.length !== count) throw new Error(`received ${messages.length} of ${count}`);
  return messages;
}
