// A worker process for the chaos run: stream in, edit the JSON, confirmed write, ack.

import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { json, map } from "@msgpipe/msgpipe/steps";

const nc = await connect({ servers: Deno.args, maxReconnectAttempts: -1, reconnectTimeWait: 100 });
const pipeline = new Pipeline(
  json<{ n: number }>(),
  // Different bytes on each delivery, so that only the output id can tell a double.
  map(async ({ n }) => {
    await new Promise((resolve) => setTimeout(resolve, 5));
    return { n, at: performance.now() };
  }),
  persist(nc, "out.n", { timeoutMs: 2000 }),
);
const runner = await consume(nc, pipeline, {
  stream: "IN",
  consumer: "c",
  deadLetter: "dead.n",
  concurrency: 32,
  attempts: 50,
  backoff: 200,
  onError() {},
});
await runner.done;
