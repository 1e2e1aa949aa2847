// A worker that dies on any message that starts with "poison".

import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { tap, text } from "@msgpipe/msgpipe/steps";

const nc = await connect({ servers: Deno.args[0] });
const crash = tap(async (payload: string) => {
  await new Promise((resolve) => setTimeout(resolve, payload.startsWith("poison") ? 2 : 10));
  if (payload.startsWith("poison")) Deno.kill(Deno.pid, "SIGKILL");
});
await consume(nc, new Pipeline(text(), crash, persist(nc, "out.a")), {
  stream: "IN",
  consumer: "c",
  deadLetter: "dead.in",
  attempts: 2,
  concurrency: 16,
  onError() {},
});
