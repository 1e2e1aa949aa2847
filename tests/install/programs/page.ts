// Answers its own request over WebSocket. It needs nothing but nats-core.

import { wsconnect } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map } from "@msgpipe/msgpipe/steps";

export async function double(servers: string, n: number): Promise<string> {
  const nc = await wsconnect({ servers });
  const runner = serve(nc, new Pipeline(json<number>(), map((n) => n * 2)), { subject: "double" });
  const reply = await nc.request("double", `${n}`, { timeout: 10_000 });
  await runner.stop();
  await nc.close();
  return reply.string();
}
